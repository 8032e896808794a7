import type { Document } from 'mongodb';
import { ignore, sleep } from '../base/async';
import { toError } from '../base/errors';
import type { Timer } from '../base/time';
import { performance } from '../base/timers';
import type { Database } from '../database/database';
import { isClientClosed } from '../database/driver-errors';
import { retryDelayMs } from '../database/retry-delay';
import { both, type Transition } from '../tables/table';
import { type Claim, type Leasable, type Lease, weightOf } from './claim';
import { Contention } from './contention';
import type { Batch, LeaseManager } from './lease-manager';
import { NextDue } from './next-due';
import type { Notifier } from './notifier';
import { maxBatchSize, pollMs } from './options';

const MIN_LOOKAHEAD = 8;
export const MAX_SPARES = 3;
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
  /** Resolves when the earlier batches have been accepted. */
  earlier: Promise<void> | undefined;
}

/** A batch that has just been claimed, and is being read. */
export interface Incoming<Doc, Selected = Selection> extends Pick<Offer, 'earlier'> {
  batch: Batch<Doc>;
  claims: Promise<Claim<Doc>[]>;
  selection: Selected | undefined;
}

/** The scheduler, worker or relay that a poller claims for. */
export interface Consumer<Doc, Selected extends Selection = Selection> {
  /** How much more weight may be claimed. The last document may exceed it. Call `capacityFreed` when it rises. */
  capacity(): number;
  /** Whether a pause or a limit may apply, so that `select` has to be asked before each claim. */
  isRestricted?(): boolean;
  /** With no result, the offer stands. */
  select?(offer: Offer): Promise<Selected | undefined>;
  claimTransition(lease: Lease, now: Date): Transition;
  /** Takes over a batch. To keep the order, it starts no work before `earlier` has resolved. It must not fail. */
  accept(incoming: Incoming<Doc, Selected>): Promise<void>;
}

export interface PollerOptions {
  /** With a range of `due`, this must be one range of `index`, which goes on with `due` and `_id`. */
  filter: Document;
  index: string;
  /** Whether documents have a `weight`, which must then be in `index` too. Otherwise their size is known only once read. */
  weighted?: boolean;
  /** The notifier's topic that announces due times. */
  topic: string;
  pollIntervalMs?: number | undefined;
  onError(error: unknown): void;
}

/** Claims work as it falls due, and sleeps in between. */
export class Poller<Doc extends Leasable, Selected extends Selection = Selection> {
  readonly #database: Database;
  readonly #contention: Contention;
  readonly #next = new NextDue();
  readonly #stopped = new AbortController();
  readonly #unlisten: () => void;
  readonly #running: Promise<void>;
  /** How many keys to read. An idle poller should not read a whole batch of future work. */
  #lookahead = MIN_LOOKAHEAD;
  /** This and the next are by `performance.now()`. */
  #queriedAt = -Infinity;
  /** Until then, a query may start where the last one has ended. */
  #shortcutUntil = 0;
  #interrupt: (() => void) | undefined;
  #isFull = false;
  /** The weight that is claimed and not yet accepted. */
  #incoming = 0;
  #claiming: Promise<void> | undefined;
  #reading: Promise<void> | undefined;
  #accepting: Promise<void> | undefined;

  constructor(
    private readonly leases: LeaseManager<Doc>,
    private readonly notifier: Notifier,
    private readonly consumer: Consumer<Doc, Selected>,
    private readonly options: PollerOptions,
  ) {
    this.#database = leases.table.database;
    this.#contention = new Contention(leases.leaseMs);
    this.#unlisten = notifier.listen<number>(options.topic, (times = [0], id) => this.wake(Math.min(...times), id));
    this.#running = this.#run();
  }

  /** Says that work is due at `time`. `id` names its document, if there is only one. */
  wake(time: number, id?: string): void {
    if (this.#next.add(time, id)) this.#interrupt?.();
  }

  capacityFreed(): void {
    if (this.#isFull) this.#interrupt?.();
  }

  /** Resolves when what is being claimed at this moment has been accepted. */
  async claimsArrived(): Promise<void> {
    await this.#claiming?.catch(ignore);
    await this.#accepting;
  }

  /** Resolves when nothing more will be claimed. */
  stop(): Promise<void> {
    this.#stopped.abort();
    this.#unlisten();
    this.#interrupt?.();
    return this.#running.then(() => this.#accepting);
  }

  async #run(): Promise<void> {
    const { signal } = this.#stopped;
    let failures = 0;
    let reported: string | undefined;
    while (!signal.aborted) {
      try {
        await this.leases.table.ready();
        await (this.#claiming = this.#claimLone() ?? this.#queryAndClaim());
        failures = 0;
        reported = undefined;
        await this.#sleep();
      } catch (error) {
        if (signal.aborted) return;
        if (toError(error).message !== reported) this.options.onError(error);
        reported = toError(error).message;
        this.leases.table.setup.forget();
        this.#queryAllAgain();
        await sleep(retryDelayMs(error, ++failures), signal, { keepAlive: !isClientClosed(error) });
      }
    }
  }

  /** If only one document is due and we know its id, this claims it without a query. */
  #claimLone(): Promise<void> | undefined {
    const now = this.#database.clock.now();
    const id = this.#next.loneAt(now);
    if (id === undefined || this.#untilPollMs <= 0 || this.#capacity <= 0) return undefined;
    if (this.leases.held([id]).length > 0 || this.consumer.isRestricted?.()) return undefined;
    this.#next.forgetLone();
    return this.#claim([id], 1, new Date(now)).then((won) => void (won === 0 && this.wake(0)));
  }

  /** One read of the index finds both what is due and when the next thing will be. */
  async #queryAndClaim(): Promise<void> {
    const { leases, options, consumer } = this;
    // Claimed work leaves dead keys at the start of the index, and the server would step over them in every query.
    const from = performance.now() < this.#shortcutUntil ? Math.max(0, this.#next.time) : 0;
    this.#next.clear();
    this.#queriedAt = performance.now();
    const skipped = this.#contention.skipped();
    if (skipped) this.wake(this.#database.clock.now() + skipped.forMs + 1);
    const filter = { ...options.filter, ...(skipped && { _id: { $nin: skipped.ids } }) };
    const capacity = this.#capacity;
    const limit = Math.max(0, Math.min(capacity, this.#lookahead, maxBatchSize(leases.leaseMs)));
    const projection = { _id: 1, due: 1, ...(options.weighted && { weight: 1 }) };
    const rows = limit === 1 && consumer.isRestricted?.() ? 1 + MAX_SPARES : limit + 1;
    const upcoming = await leases.table.findBatch<Candidate>(
      { ...filter, due: { $gte: new Date(from) } },
      { projection, sort: { due: 1, _id: 1 }, hint: options.index, limit: rows },
    );
    await this.#database.clock.sync();
    const now = new Date(this.#database.clock.now());

    const { weight, ...due } = firstDue(upcoming, now, limit, capacity);
    const rest = upcoming.slice(due.ids.length);
    const { ids: spares } = firstDue(rest, now, MAX_SPARES, Infinity);
    const offer = { ...due, spares, filter, limit, now, earlier: this.#accepting };
    const selection = due.ids.length > 0 && consumer.isRestricted?.() ? await consumer.select?.(offer) : undefined;
    const { ids, nextDue } = selection ?? due;
    this.#contention.found(ids);
    // Our own leases are due if this process has stalled. They are renewed, not taken a second time.
    const own = leases.held(ids);
    if (own.length > 0) return leases.renew(own).then(() => this.#queryAllAgain());
    this.#lookahead = Math.max(MIN_LOOKAHEAD, ids.length * 16);

    const isBacklog = !selection && nextDue <= now.getTime();
    // A shortcut may have passed work that nobody announced, so a backlog ends with a full query.
    if (from > 0 && !isBacklog) this.#queryAllAgain();
    else if (selection || isBacklog) this.wake(nextDue);
    else this.#expect(rest, upcoming.length <= limit);
    if (from === 0) this.#shortcutUntil = isBacklog ? performance.now() + Math.min(FULL_QUERY_MS, this.#pollMs) : 0;
    await (selection ? this.#claimSelected(selection, now) : this.#claim(ids, weight, now, upcoming[0]?.due.getTime()));
  }

  #queryAllAgain(): void {
    this.#shortcutUntil = 0;
    this.wake(0);
  }

  /** Takes note of the candidates that are not due yet. `areAll` says that the index has no more. */
  #expect([first, second]: Candidate[], areAll: boolean): void {
    if (second) this.wake(second.due.getTime());
    if (first) this.wake(first.due.getTime(), (second ?? areAll) && !first.weight ? first._id : undefined);
  }

  async #claimSelected(selection: Selected, now: Date): Promise<void> {
    const { ids, spares = [] } = selection;
    let won = await this.#claim(ids, ids.length, now, 0, selection);
    if (won < ids.length) this.wake(0);
    for (const id of ids.length === 1 ? spares : [])
      if (won === 0 && this.leases.held([id]).length === 0) won = await this.#claim([id], 1, now, 0, selection);
  }

  /** Resolves with how many it has won, at most. If it misses some, the next query starts at `due`. */
  async #claim(ids: string[], weight: number, now: Date, due = 0, selection?: Selected): Promise<number> {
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
    if (batch.count > 0) this.#accepting = this.#handOver(batch, weight - (ids.length - batch.count), due, selection);
    return batch.count;
  }

  /** Runs beside the next query, so that the server claims one batch while we read the last. */
  async #handOver(batch: Batch<Doc>, weight: number, due: number, selection?: Selected): Promise<void> {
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
    await this.consumer.accept({ batch, claims, selection, earlier: this.#accepting });
    this.#incoming -= weight;
    this.capacityFreed();
  }

  get #capacity(): number {
    return this.consumer.capacity() - this.#incoming;
  }

  get #pollMs(): number {
    // Under a manual clock nobody else adds work, and a year would be six million polls.
    if (this.#database.time.isManual) return Number.MAX_SAFE_INTEGER;
    return pollMs(this.options.pollIntervalMs, this.notifier.isListening);
  }

  get #untilPollMs(): number {
    return this.#queriedAt + this.#pollMs - performance.now();
  }

  async #sleep(): Promise<void> {
    const { clock, time } = this.#database;
    while (!this.#stopped.signal.aborted) {
      this.#isFull = this.#capacity <= 0;
      const ms = this.#isFull ? this.#pollMs : Math.min(this.#next.time - clock.now(), this.#untilPollMs);
      if (ms <= 0) return;
      let timer: Timer | undefined;
      await new Promise<void>((resolve) => {
        this.#interrupt = resolve;
        // An open client keeps the process alive. Once the application has closed that, we must not.
        timer = time.setTimeout(resolve, Math.ceil(ms)).unref();
      });
      time.clearTimeout(timer);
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
