import type { Document } from 'mongodb';
import { ignore, sleep } from '../base/async';
import { reconnectDelayMs } from '../base/backoff';
import { toError } from '../base/errors';
import { clearTimeout, performance, setTimeout } from '../base/timers';
import { isClientClosed } from '../database/driver-errors';
import { type Candidate, choose } from './candidates';
import type { Claim, Leasable, Stamp } from './claim';
import type { Leases } from './leases';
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
  pollIntervalMs: number;
  /** How much more weight may be claimed. The last document may exceed it. Call `capacityFreed` when it rises. */
  capacity(): number;
  mayClaim?(): Promise<boolean>;
  /** Fields to set with each claim. */
  fields?(now: Date): Document;
  /** Expressions to set on what was claimed, but is handed back for lack of memory. They must restore `due`. */
  surplus?: Document;
  /** Is called after each claim, beside the reading of what it has won. It must not fail. */
  context(): Promise<Context> | Context;
  /** Takes over the claims, oldest due first. The next batch waits for a returned promise. It must not fail. */
  run(claims: Claim<Doc>[], context: Context): Promise<void> | void;
  onError(error: unknown): void;
}

/** Claims work as it falls due, and sleeps in between. The scheduler and every worker each run one. */
export class ClaimLoop<Doc extends Leasable, Context = void> {
  readonly #stopped = new AbortController();
  readonly #unlisten: () => void;
  readonly #running: Promise<void>;
  /** By the database's clock. */
  #nextDue = Infinity;
  #lookahead = MIN_LOOKAHEAD;
  /** Until then, by `performance.now()`, a look may start at `#nextDue`. */
  #shortcutUntil = 0;
  #interrupt: (() => void) | undefined;
  #starved = false;
  /** The weight that is stamped and has not reached `run` yet. */
  #incoming = 0;
  #collected: Promise<void> | undefined;
  #handedOver: Promise<void> | undefined;

  constructor(
    private readonly leases: Leases<Doc>,
    signals: Signals,
    private readonly options: ClaimLoopOptions<Doc, Context>,
  ) {
    this.#unlisten = signals.listen(options.topic, (times = [0]) => this.wake(Math.min(...(times as number[]))));
    this.#running = this.#run();
  }

  /** Says that work is due at `time`. */
  wake(time: number): void {
    if (time >= this.#nextDue) return;
    this.#nextDue = time;
    this.#interrupt?.();
  }

  capacityFreed(): void {
    if (this.#starved) this.#interrupt?.();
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
        await this.#round();
        failures = 0;
        reported = undefined;
        await this.#rest();
      } catch (error) {
        if (signal.aborted) return;
        if (toError(error).message !== reported) this.options.onError(error);
        reported = toError(error).message;
        this.leases.table.forget();
        this.#shortcutUntil = 0;
        await sleep(reconnectDelayMs(++failures), signal, { keepAlive: !isClientClosed(error) });
      }
    }
  }

  async #round(): Promise<void> {
    const { leases, options } = this;
    await leases.table.ready();
    // Claimed work leaves dead keys at the start of the index, and the server would step over them in every look.
    const from = performance.now() < this.#shortcutUntil ? Math.max(0, this.#nextDue) : 0;
    this.#nextDue = Infinity;
    if (options.mayClaim && !(await options.mayClaim())) {
      this.#shortcutUntil = 0;
      return;
    }

    // One covered read finds both what is due and when the next thing will be.
    const capacity = this.#capacity;
    const limit = Math.max(0, Math.min(capacity, this.#lookahead));
    const upcoming = await leases.table.readBatch<Candidate>({
      filter: { ...options.filter, due: { $gte: new Date(from) } },
      projection: { _id: 1, due: 1, ...(options.weighted && { weight: 1 }) },
      sort: { due: 1, _id: 1 },
      hint: options.index,
      limit: limit + 1,
    });
    const now = await this.#awaitNear(upcoming[0]?.due);
    const { ids, weight, nextDue } = choose(upcoming, now, limit, capacity);
    // Our own leases are due if this process has stalled. They are renewed, not taken a second time.
    const own = leases.among(ids);
    if (own.length > 0) {
      await leases.confirm(own);
      this.#shortcutUntil = 0;
      return this.wake(0);
    }
    const isBacklog = nextDue <= now.getTime();
    // A shortcut may have passed work that nobody announced, so a backlog ends with a full look.
    this.wake(from > 0 && !isBacklog ? 0 : nextDue);
    const shortcutMs = isBacklog ? Math.min(FULL_LOOK_MS, options.pollIntervalMs) : 0;
    if (from === 0) this.#shortcutUntil = performance.now() + shortcutMs;
    this.#lookahead = Math.min(MAX_BATCH, Math.max(MIN_LOOKAHEAD, ids.length * 16));
    if (ids.length === 0 || this.#stopped.signal.aborted) return;

    const stamp = await leases.stamp(ids, { ...options.filter, due: { $lte: now } }, options.fields?.(now));
    // Whoever holds them now may die.
    this.wake(now.getTime() + leases.leaseMs);
    if (stamp.count === 0) return;
    // Each one that another process has won weighs 1 at least.
    this.#handedOver = this.#handOver(stamp, weight - (ids.length - stamp.count), upcoming[0]!.due, this.#handedOver);
  }

  /** Waits for `due` if that is within the lead, and resolves with the database's time. */
  async #awaitNear(due: Date | undefined): Promise<Date> {
    const { clock } = this.leases.table.database;
    await clock.sync();
    const leftMs = (): number => (due?.getTime() ?? 0) - clock.now();
    while (leftMs() > 0 && leftMs() <= LEAD_MS && !this.#stopped.signal.aborted) {
      await sleep(leftMs(), this.#stopped.signal);
    }
    return new Date(clock.now());
  }

  /** Runs beside the next round, so that the server claims one batch while we read the last. */
  async #handOver(stamp: Stamp, weight: number, due: Date, previous: Promise<void> | undefined): Promise<void> {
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
    const [claims, context] = await Promise.all([collected, this.options.context(), previous]);
    this.#incoming -= weight;
    if (surplus && claims.length < stamp.count) this.wake(due.getTime());
    if (claims.length > 0) await this.options.run(claims, context);
    this.capacityFreed();
  }

  get #capacity(): number {
    return this.options.capacity() - this.#incoming;
  }

  async #rest(): Promise<void> {
    const { clock } = this.leases.table.database;
    const pollAt = performance.now() + this.options.pollIntervalMs;
    while (!this.#stopped.signal.aborted) {
      this.#starved = this.#capacity <= 0;
      const ms = this.#starved
        ? this.options.pollIntervalMs
        : Math.min(this.#nextDue - LEAD_MS - clock.now(), pollAt - performance.now());
      if (ms <= 0) return;
      let timer: NodeJS.Timeout | undefined;
      await new Promise<void>((resolve) => {
        this.#interrupt = resolve;
        // An open client keeps the process alive. Once the application has closed that, we must not.
        timer = setTimeout(resolve, Math.ceil(ms)).unref();
      });
      clearTimeout(timer);
    }
  }
}
