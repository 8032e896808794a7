import type { Document } from 'mongodb';
import { ignore, sleep } from '../base/async';
import { toError } from '../base/errors';
import type { Time, Timer } from '../base/time';
import { performance } from '../base/timers';
import { isClientClosed } from '../database/driver-errors';
import { retryDelayMs } from '../database/retry-delay';
import { type Candidate, choose, type Offer, type Selection } from './candidates';
import type { Claim, Leasable, Stamp } from './claim';
import type { Leases } from './leases';
import { pollMs } from './options';
import type { Signals } from './wake-signals';

const MIN_LOOKAHEAD = 8;
const MAX_BATCH = 1000;
/** The look for work comes this long before it is due, so that only the claim is left for then. */
const LEAD_MS = 4;
/** In a backlog, how often the look for work starts from the beginning. */
const FULL_LOOK_MS = 250;

export interface ClaimLoopOptions<Doc, Context> {
  /** With a range of `due`, this must be one range of `index`, which goes on with `due` and `_id`. */
  filter: Document;
  index: string;
  /** Whether documents have a `weight`, which must then be in `index` too. */
  weighted?: boolean;
  /** The signals' topic that announces due times. */
  topic: string;
  pollIntervalMs: number | undefined;
  /** How much more weight may be claimed. The last document may exceed it. Call `capacityFreed` when it rises. */
  capacity(): number;
  mayClaim?(): Promise<boolean>;
  /** Whether what is due may simply be claimed, a lone document even without a look. */
  isUnrestricted(): boolean;
  /** Otherwise this decides. `incoming` are claimed, and have not reached `run` yet. */
  select?(offer: Offer, incoming: number): Promise<Selection<Context>>;
  /** Fields to set with each claim. */
  fields?: (now: Date) => Document;
  /** Expressions to set on what was claimed, but is handed back for lack of memory. They must restore `due`. */
  surplus?: Document;
  /** Is called after each claim, beside the reading of what it has won. It must not fail. */
  context: () => Promise<Context> | Context;
  /** Sees what a stamp has won, even if that is nothing, and gives the claims that go on to `run`. It must not fail. */
  vet?(claims: Claim<Doc>[], stamp: Stamp): Promise<Claim<Doc>[]> | Claim<Doc>[];
  /** Takes over the claims, oldest due first. The next batch waits for a returned promise. It must not fail. */
  run(claims: Claim<Doc>[], context: Context): Promise<void> | void;
  onError(error: unknown): void;
}

/** Claims work as it falls due, and sleeps in between. The scheduler and every worker each run one. */
export class ClaimLoop<Doc extends Leasable, Context = void> {
  readonly #stopped = new AbortController();
  readonly #unlisten: () => void;
  readonly #running: Promise<void>;
  readonly #time: Time;
  readonly #leadMs: number;
  /** By the database's clock. */
  #nextDue = Infinity;
  /** The only document that is due before `#nextDue`. It is claimed without a look. */
  #lone: { id: string; due: number } | undefined;
  /** By `performance.now()`. */
  #lookedAt = -Infinity;
  #lookahead = MIN_LOOKAHEAD;
  /** Until then, by `performance.now()`, a look may start at `#nextDue`. */
  #shortcutUntil = 0;
  #interrupt: (() => void) | undefined;
  #starved = false;
  /** The weight that is stamped and has not reached `run` yet. */
  #incoming = 0;
  #step: Promise<void> | undefined;
  #collected: Promise<void> | undefined;
  #handedOver: Promise<void> | undefined;

  constructor(
    private readonly leases: Leases<Doc>,
    private readonly signals: Signals,
    private readonly options: ClaimLoopOptions<Doc, Context>,
  ) {
    this.#time = leases.table.database.time;
    this.#leadMs = this.#time.isManual ? 0 : LEAD_MS;
    this.#unlisten = signals.listen(options.topic, (times = [0], id) =>
      this.wake(Math.min(...(times as number[])), id),
    );
    this.#running = this.#run();
  }

  /** Says that work is due at `time`. `id` names its document, if there is only one. */
  wake(time: number, id?: string): void {
    // A look that began before a change may bring an older, and later, time of the same document.
    if (time >= this.#nextDue || (id !== undefined && id === this.#lone?.id && time >= this.#lone.due)) return;
    const other = this.#lone?.id === id ? undefined : this.#lone;
    if (id === undefined || (other && other.due <= time)) {
      this.#nextDue = time;
    } else {
      this.#nextDue = Math.min(this.#nextDue, other?.due ?? Infinity);
      this.#lone = { id, due: time };
    }
    this.#interrupt?.();
  }

  capacityFreed(): void {
    if (this.#starved) this.#interrupt?.();
  }

  /** Resolves when what is being claimed at this moment has reached `run`. */
  async landed(): Promise<void> {
    await this.#step?.catch(ignore);
    await this.#handedOver;
  }

  /** Resolves when nothing more will be claimed. */
  stop(): Promise<void> {
    this.#stopped.abort();
    this.#unlisten();
    this.#interrupt?.();
    return this.#running.then(() => this.#handedOver);
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopped;
    let failures = 0;
    let reported: string | undefined;
    while (!signal.aborted) {
      try {
        await this.leases.table.ready();
        await (this.#step = this.#isLoneNext ? this.#claimLone() : this.#round());
        failures = 0;
        reported = undefined;
        await this.#rest();
      } catch (error) {
        if (signal.aborted) return;
        if (toError(error).message !== reported) this.options.onError(error);
        reported = toError(error).message;
        this.leases.table.forget();
        this.#shortcutUntil = 0;
        this.#nextDue = 0;
        await sleep(retryDelayMs(error, ++failures), signal, { keepAlive: !isClientClosed(error) });
      }
    }
  }

  get #isLoneNext(): boolean {
    const soon = this.leases.table.database.clock.now() + this.#leadMs;
    if (!this.#lone || this.#lone.due > soon || this.#nextDue <= soon || this.#untilPollMs <= 0) return false;
    return this.#capacity > 0 && this.leases.among([this.#lone.id]).length === 0 && this.options.isUnrestricted();
  }

  async #claimLone(): Promise<void> {
    const { id, due } = this.#lone!;
    this.#lone = undefined;
    const now = await this.#awaitNear(new Date(due));
    if ((await this.#claim([id], 1, now, due)) === 0) this.wake(0);
  }

  async #round(): Promise<void> {
    const { leases, options } = this;
    // Claimed work leaves dead keys at the start of the index, and the server would step over them in every look.
    const from = performance.now() < this.#shortcutUntil ? Math.max(0, this.#firstDue) : 0;
    this.#nextDue = Infinity;
    this.#lone = undefined;
    this.#lookedAt = performance.now();
    if (options.mayClaim && !(await options.mayClaim())) {
      this.#shortcutUntil = 0;
      return;
    }

    // One covered read finds both what is due and when the next thing will be.
    const capacity = this.#capacity;
    const limit = Math.max(0, Math.min(capacity, this.#lookahead, leases.batchLimit.count));
    const upcoming = await leases.table.readBatch<Candidate>({
      filter: { ...options.filter, due: { $gte: new Date(from) } },
      projection: { _id: 1, due: 1, ...(options.weighted && { weight: 1 }) },
      sort: { due: 1, _id: 1 },
      hint: options.index,
      limit: limit + 1,
    });
    const now = await this.#awaitNear(upcoming[0]?.due);
    const choice = choose(upcoming, now, limit, capacity);
    const mustSelect = choice.ids.length > 0 && !options.isUnrestricted();
    const selection = mustSelect ? await options.select?.({ ...choice, limit, now }, this.#incoming) : undefined;
    const { ids, nextDue } = selection ?? choice;
    // Our own leases are due if this process has stalled. They are renewed, not taken a second time.
    const own = leases.among(ids);
    if (own.length > 0) {
      await leases.confirm(own);
      this.#shortcutUntil = 0;
      return this.wake(0);
    }
    this.#lookahead = Math.min(MAX_BATCH, Math.max(MIN_LOOKAHEAD, ids.length * 16));
    if (selection) {
      this.#shortcutUntil = 0;
      this.wake(from > 0 ? 0 : nextDue);
      const won = ids.length === 0 ? 0 : await this.#claim(ids, ids.length, now, 0, selection.context);
      return won < ids.length ? this.wake(0) : undefined;
    }
    const isBacklog = nextDue <= now.getTime();
    // A shortcut may have passed work that nobody announced, so a backlog ends with a full look.
    if (from > 0 && !isBacklog) this.wake(0);
    else if (isBacklog) this.wake(nextDue);
    else this.#expect(upcoming.slice(ids.length), upcoming.length <= limit);
    const shortcutMs = isBacklog ? Math.min(FULL_LOOK_MS, this.#pollMs) : 0;
    if (from === 0) this.#shortcutUntil = performance.now() + shortcutMs;
    if (ids.length > 0) await this.#claim(ids, choice.weight, now, upcoming[0]!.due.getTime());
  }

  /** Takes note of the candidates that are not due yet. `areAll` says that the index has no more. */
  #expect([first, second]: Candidate[], areAll: boolean): void {
    if (second) this.wake(second.due.getTime());
    if (first) this.wake(first.due.getTime(), (second ?? areAll) && !first.weight ? first._id : undefined);
  }

  /** Resolves with how many it has won, at most. */
  async #claim(ids: string[], weight: number, now: Date, due: number, context = this.options.context): Promise<number> {
    const { filter, fields } = this.options;
    if (this.#stopped.signal.aborted) return 0;
    const stamp = await this.leases.stamp(ids, { ...filter, due: { $lte: now } }, fields?.(now));
    // Whoever holds them now may die.
    this.wake(now.getTime() + this.leases.leaseMs);
    // Each one that another process has won weighs 1 at least.
    if (stamp.count > 0) this.#handedOver = this.#handOver(stamp, weight - (ids.length - stamp.count), due, context());
    return stamp.count;
  }

  /** Waits for `due` if that is within the lead, and resolves with the database's time. */
  async #awaitNear(due: Date | undefined): Promise<Date> {
    const { clock } = this.leases.table.database;
    await clock.sync();
    const leftMs = (): number => (due?.getTime() ?? 0) - clock.now();
    while (leftMs() > 0 && leftMs() <= this.#leadMs && !this.#stopped.signal.aborted) {
      await sleep(leftMs(), this.#stopped.signal);
    }
    return new Date(clock.now());
  }

  /** Runs beside the next round, so that the server claims one batch while we read the last. */
  async #handOver(stamp: Stamp<Doc>, weight: number, due: number, context: Promise<Context> | Context): Promise<void> {
    const previous = this.#handedOver;
    this.#incoming += weight;
    const { surplus } = this.options;
    // Where sizes are not known, each read has to see what the last has taken.
    const turn = surplus ? this.#collected : undefined;
    const collect = (): Promise<Claim<Doc>[]> => this.leases.collect(stamp, surplus);
    const collected = (turn?.then(collect) ?? collect()).catch((error: unknown) => {
      if (!this.#stopped.signal.aborted) this.options.onError(error);
      return [];
    });
    this.#collected = collected.then(ignore);
    const vetted = collected.then((won) => {
      if (surplus && won.length < stamp.count) this.wake(due);
      return this.options.vet?.(won, stamp) ?? won;
    });
    const [claims, terms] = await Promise.all([vetted, context, previous]);
    this.#incoming -= weight;
    if (claims.length > 0) await this.options.run(claims, terms);
    this.capacityFreed();
  }

  get #capacity(): number {
    return this.options.capacity() - this.#incoming;
  }

  get #firstDue(): number {
    return Math.min(this.#nextDue, this.#lone?.due ?? Infinity);
  }

  get #pollMs(): number {
    // Nobody else adds work there, and a year would be six million polls.
    if (this.#time.isManual) return Number.MAX_SAFE_INTEGER;
    return pollMs(this.options.pollIntervalMs, this.signals.areHeard);
  }

  get #untilPollMs(): number {
    return this.#lookedAt + this.#pollMs - performance.now();
  }

  async #rest(): Promise<void> {
    const { clock } = this.leases.table.database;
    while (!this.#stopped.signal.aborted) {
      this.#starved = this.#capacity <= 0;
      const ms = this.#starved
        ? this.#pollMs
        : Math.min(this.#firstDue - this.#leadMs - clock.now(), this.#untilPollMs);
      if (ms <= 0) return;
      let timer: Timer | undefined;
      await new Promise<void>((resolve) => {
        this.#interrupt = resolve;
        // An open client keeps the process alive. Once the application has closed that, we must not.
        timer = this.#time.setTimeout(resolve, Math.ceil(ms)).unref();
      });
      this.#time.clearTimeout(timer);
    }
  }
}
