import type { Document } from 'mongodb';
import { ignore, sleep } from '../base/async';
import { toError } from '../base/errors';
import type { Time, Timer } from '../base/time';
import { performance } from '../base/timers';
import { isClientClosed } from '../database/driver-errors';
import { retryDelayMs } from '../database/retry-delay';
import { type Claim, type Leasable, type Lease, type Transition, weightOf } from './claim';
import { Contention } from './contention';
import type { Batch, LeaseManager } from './lease-manager';
import type { Notifier } from './notifier';
import { maxBatchSize, pollMs } from './options';
import { both } from './table';

const MIN_LOOKAHEAD = 8;
export const MAX_SPARES = 3;
/** The query for work is sent this long before the work is due, so that only the claim is left for then. */
const LEAD_MS = 4;
/** In a backlog, how often the query starts from the beginning of the index. */
const FULL_QUERY_MS = 250;

/** What the index tells of a document that may be claimed. */
type Candidate = Required<Pick<Leasable, '_id' | 'due'>> & Pick<Leasable, 'weight'>;

/** The documents to claim. */
export interface Selection {
  ids: string[];
  /** If another process wins a lone document, these are tried in turn, with no further query. */
  spares?: string[];
  /** When to query again, unless a signal comes first. */
  nextDue: number;
}

/** What a query has found due. */
export interface Offer extends Selection {
  /** Matches what may be claimed, apart from its time. */
  filter: Document;
  /** How many there is room for. */
  limit: number;
  now: Date;
  /** Resolves when the earlier claims have reached `run`. */
  earlierClaims: Promise<void> | undefined;
}

/** The scheduler or the worker that a poller claims for. */
export interface Consumer<Doc, Item, Selected extends Selection = Selection> {
  /** How much more weight may be claimed. The last document may exceed it. Call `capacityFreed` when it rises. */
  capacity(): number;
  /** Whether what is due may simply be claimed, a lone document even without a query. */
  isUnrestricted(): boolean;
  /** Otherwise this decides. With no result, the offer stands. */
  select(offer: Offer): Promise<Selected | undefined>;
  claimTransition(lease: Lease, now: Date): Transition;
  /** Is called as soon as a batch is claimed, and gives what goes on to `run`. It must not fail. */
  admit(claims: Promise<Claim<Doc>[]>, batch: Batch<Doc>, selection?: Selected): Promise<Item[]>;
  /** Takes over the batches in their order. The next waits for a returned promise. It must not fail. */
  run(items: Item[]): Promise<void> | void;
}

export interface PollerOptions {
  /** With a range of `due`, this must be one range of `index`, which goes on with `due` and `_id`. */
  filter: Document;
  index: string;
  /** Whether documents have a `weight`, which must then be in `index` too. Otherwise their size is known only once read. */
  weighted: boolean;
  /** The notifier's topic that announces due times. */
  topic: string;
  pollIntervalMs: number | undefined;
  onError(error: unknown): void;
}

/** Claims work as it falls due, and sleeps in between. The scheduler and every worker each run one. */
export class Poller<Doc extends Leasable, Item, Selected extends Selection = Selection> {
  readonly #stopped = new AbortController();
  readonly #unlisten: () => void;
  readonly #running: Promise<void>;
  readonly #time: Time;
  readonly #leadMs: number;
  readonly #contention: Contention;
  /** By the database's clock. */
  #nextDue = Infinity;
  /** The only document that is due before `#nextDue`. It is claimed without a query. */
  #lone: { id: string; due: number } | undefined;
  #lookahead = MIN_LOOKAHEAD;
  /** This and the next are by `performance.now()`. */
  #queriedAt = -Infinity;
  /** Until then, a query may start at `#nextDue`. */
  #shortcutUntil = 0;
  #interrupt: (() => void) | undefined;
  #isFull = false;
  /** The weight that is claimed and has not reached `run` yet. */
  #incoming = 0;
  #claiming: Promise<void> | undefined;
  #reading: Promise<void> | undefined;
  #handingOver: Promise<void> | undefined;

  constructor(
    private readonly leases: LeaseManager<Doc>,
    private readonly notifier: Notifier,
    private readonly consumer: Consumer<Doc, Item, Selected>,
    private readonly options: PollerOptions,
  ) {
    this.#time = leases.table.database.time;
    this.#leadMs = this.#time.isManual ? 0 : LEAD_MS;
    this.#contention = new Contention(leases.leaseMs);
    this.#unlisten = notifier.listen(options.topic, (times = [0], id) =>
      this.wake(Math.min(...(times as number[])), id),
    );
    this.#running = this.#run();
  }

  /** Says that work is due at `time`. `id` names its document, if there is only one. */
  wake(time: number, id?: string): void {
    // A query that began before a change may bring an older, and later, time of the same document.
    if (!(time < this.#nextDue) || (id !== undefined && id === this.#lone?.id && time >= this.#lone.due)) return;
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
    if (this.#isFull) this.#interrupt?.();
  }

  /** Resolves when what is being claimed at this moment has reached `run`. */
  async claimsArrived(): Promise<void> {
    await this.#claiming?.catch(ignore);
    await this.#handingOver;
  }

  /** Resolves when nothing more will be claimed. */
  stop(): Promise<void> {
    this.#stopped.abort();
    this.#unlisten();
    this.#interrupt?.();
    return this.#running.then(() => this.#handingOver);
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopped;
    let failures = 0;
    let reported: string | undefined;
    while (!signal.aborted) {
      try {
        await this.leases.table.ready();
        await (this.#claiming = this.#isLoneNext ? this.#claimLone() : this.#queryAndClaim());
        failures = 0;
        reported = undefined;
        await this.#sleep();
      } catch (error) {
        if (signal.aborted) return;
        if (toError(error).message !== reported) this.options.onError(error);
        reported = toError(error).message;
        this.leases.table.setup.forget();
        this.#shortcutUntil = 0;
        this.#nextDue = 0;
        await sleep(retryDelayMs(error, ++failures), signal, { keepAlive: !isClientClosed(error) });
      }
    }
  }

  get #isLoneNext(): boolean {
    const soon = this.leases.table.database.clock.now() + this.#leadMs;
    if (!this.#lone || this.#lone.due > soon || this.#nextDue <= soon || this.#untilPollMs <= 0) return false;
    return this.#capacity > 0 && this.leases.held([this.#lone.id]).length === 0 && this.consumer.isUnrestricted();
  }

  async #claimLone(): Promise<void> {
    const { id, due } = this.#lone!;
    this.#lone = undefined;
    const now = await this.#awaitNear(new Date(due));
    if ((await this.#claim([id], 1, now, due)) === 0) this.wake(0);
  }

  async #queryAndClaim(): Promise<void> {
    const { leases, options, consumer } = this;
    // Claimed work leaves dead keys at the start of the index, and the server would step over them in every query.
    const from = performance.now() < this.#shortcutUntil ? Math.max(0, this.#firstDue) : 0;
    this.#nextDue = Infinity;
    this.#lone = undefined;
    this.#queriedAt = performance.now();
    const skipped = this.#contention.skipped();
    if (skipped) this.wake(leases.table.database.clock.now() + skipped.forMs + 1);
    const filter = { ...options.filter, ...(skipped && { _id: { $nin: skipped.ids } }) };

    // One covered read finds both what is due and when the next thing will be.
    const capacity = this.#capacity;
    const limit = Math.max(0, Math.min(capacity, this.#lookahead, maxBatchSize(leases.leaseMs)));
    const projection = { _id: 1, due: 1, ...(options.weighted && { weight: 1 }) };
    const rows = limit === 1 && !consumer.isUnrestricted() ? 1 + MAX_SPARES : limit + 1;
    const upcoming = await leases.table.findBatch<Candidate>(
      { ...filter, due: { $gte: new Date(from) } },
      { projection, sort: { due: 1, _id: 1 }, hint: options.index, limit: rows },
    );
    const now = await this.#awaitNear(upcoming[0]?.due);
    const { weight, ...due } = firstDue(upcoming, now, limit, capacity);
    const mustSelect = due.ids.length > 0 && !consumer.isUnrestricted();
    const { ids: spares } = firstDue(upcoming.slice(due.ids.length), now, MAX_SPARES, Infinity);
    const selection = mustSelect
      ? await consumer.select({ ...due, spares, filter, limit, now, earlierClaims: this.#handingOver })
      : undefined;
    const { ids, nextDue } = selection ?? due;
    this.#contention.found(ids);
    // Our own leases are due if this process has stalled. They are renewed, not taken a second time.
    const own = leases.held(ids);
    if (own.length > 0) {
      await leases.renew(own);
      this.#shortcutUntil = 0;
      return this.wake(0);
    }
    this.#lookahead = Math.max(MIN_LOOKAHEAD, ids.length * 16);
    if (selection) {
      this.#shortcutUntil = 0;
      this.wake(from > 0 ? 0 : nextDue);
      let won = await this.#claim(ids, ids.length, now, 0, selection);
      if (won < ids.length) this.wake(0);
      for (const id of ids.length === 1 ? (selection.spares ?? []) : [])
        if (won === 0 && leases.held([id]).length === 0) won = await this.#claim([id], 1, now, 0, selection);
      return;
    }
    const isBacklog = nextDue <= now.getTime();
    // A shortcut may have passed work that nobody announced, so a backlog ends with a full query.
    if (from > 0 && !isBacklog) this.wake(0);
    else if (isBacklog) this.wake(nextDue);
    else this.#expect(upcoming.slice(ids.length), upcoming.length <= limit);
    if (from === 0) this.#shortcutUntil = performance.now() + (isBacklog ? Math.min(FULL_QUERY_MS, this.#pollMs) : 0);
    if (ids.length > 0) await this.#claim(ids, weight, now, upcoming[0]!.due.getTime());
  }

  /** Takes note of the candidates that are not due yet. `areAll` says that the index has no more. */
  #expect([first, second]: Candidate[], areAll: boolean): void {
    if (second) this.wake(second.due.getTime());
    if (first) this.wake(first.due.getTime(), (second ?? areAll) && !first.weight ? first._id : undefined);
  }

  /** Resolves with how many it has won, at most. `due` is the time of the first. */
  async #claim(ids: string[], weight: number, now: Date, due: number, selection?: Selected): Promise<number> {
    if (ids.length === 0 || this.#stopped.signal.aborted) return 0;
    const batch = await this.leases.claim(ids, (lease) => {
      const { when, update } = this.consumer.claimTransition(lease, now);
      // A signal names a lone document whether or not it is ours to claim.
      return { when: ids.length === 1 ? both(this.options.filter, when) : when, update };
    });
    // Whoever holds them now may die.
    this.wake(now.getTime() + this.leases.leaseMs);
    if (batch.hasYielded) {
      // Another process is claiming some of these. To keep the order, we wait for it and query again.
      this.wake(due);
      await sleep(this.#contention.yielded(ids), this.#stopped.signal);
    } else {
      this.#contention.succeeded();
    }
    // Each one that another process has won weighs 1 at least.
    if (batch.count > 0) this.#handingOver = this.#handOver(batch, weight - (ids.length - batch.count), due, selection);
    return batch.count;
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

  /** Runs beside the next query, so that the server claims one batch while we read the last. */
  async #handOver(batch: Batch<Doc>, weight: number, due: number, selection?: Selected): Promise<void> {
    const previous = this.#handingOver;
    this.#incoming += weight;
    const read = async (): Promise<Claim<Doc>[]> => {
      const claims = await this.leases.read(batch);
      if (claims.length < batch.count) this.wake(due);
      return claims;
    };
    // Where sizes are not known, each read has to see how much memory the last has taken.
    const claims = (this.options.weighted || !this.#reading ? read() : this.#reading.then(read)).catch((error) => {
      if (!this.#stopped.signal.aborted) this.options.onError(error);
      return [];
    });
    this.#reading = claims.then(ignore);
    const [items] = await Promise.all([this.consumer.admit(claims, batch, selection), previous]);
    this.#incoming -= weight;
    if (items.length > 0) await this.consumer.run(items);
    this.capacityFreed();
  }

  get #capacity(): number {
    return this.consumer.capacity() - this.#incoming;
  }

  get #firstDue(): number {
    return Math.min(this.#nextDue, this.#lone?.due ?? Infinity);
  }

  get #pollMs(): number {
    // Nobody else adds work there, and a year would be six million polls.
    if (this.#time.isManual) return Number.MAX_SAFE_INTEGER;
    return pollMs(this.options.pollIntervalMs, this.notifier.isListening);
  }

  get #untilPollMs(): number {
    return this.#queriedAt + this.#pollMs - performance.now();
  }

  async #sleep(): Promise<void> {
    const { clock } = this.leases.table.database;
    while (!this.#stopped.signal.aborted) {
      this.#isFull = this.#capacity <= 0;
      const ms = this.#isFull ? this.#pollMs : Math.min(this.#firstDue - this.#leadMs - clock.now(), this.#untilPollMs);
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

/** The first of `candidates` that are due: at most `limit`, and no more once their weight has reached `capacity`. */
function firstDue(candidates: Candidate[], now: Date, limit: number, capacity: number): Selection & { weight: number } {
  const ids: string[] = [];
  let weight = 0;
  for (const candidate of candidates) {
    const due = candidate.due.getTime();
    if (ids.length === limit || weight >= capacity || due > now.getTime()) return { ids, weight, nextDue: due };
    ids.push(candidate._id);
    weight += weightOf(candidate);
  }
  return { ids, weight, nextDue: Infinity };
}
