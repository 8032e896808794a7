import { settleWithin } from '../base/async';
import type { RunInContext } from '../base/async-context';
import { performance } from '../base/timers';
import type { Lease } from '../leases/claim';
import { ClaimedMemory } from '../leases/claimed-memory';
import { type Batch, LeaseManager } from '../leases/lease-manager';
import { type Consumer, type Incoming, type Offer, Poller } from '../leases/poller';
import type { Transition } from '../tables/table';
import type { QueueContext } from './context';
import { Dispatcher } from './dispatcher';
import { isBefore } from './groups';
import { type Claimed, damageOf, dueTopic, type JobDocument, REMOVED_TOPIC } from './job-document';
import { type JobSelection, QueueLimiter } from './limiter';
import { type HeldJob, OutcomeWriter } from './outcome-writer';
import { ProgressWriter } from './progress';
import { SETTINGS_TOPIC } from './settings';
import { keepSweeping } from './sweeper';
import { RELEASE, storeTransition } from './transitions';
import type { JobHandler, WorkOptions } from './types';

const WRITE_DEADLINE_MS = 2000;
/** How long jobs stay away after their group's line could not be read. */
const AFTER_FAILURE_MS = 1000;
const UNREAD = { state: 0, to: 0, createdAt: 0, due: 0, lease: 0, key: 0, dependents: 0 };

/** What `work` was called with. */
interface WorkerSpec {
  queue: string;
  handlers: Map<string, JobHandler>;
  options: Required<WorkOptions>;
  /** The async context of the call. */
  inContext: RunInContext;
}

/** What the parts of one worker share. */
export interface WorkerContext extends WorkerSpec {
  context: QueueContext;
  leases: LeaseManager<JobDocument>;
  limiter: QueueLimiter;
  progress: ProgressWriter;
  /** Aborts when the worker begins to close. */
  signal: AbortSignal;
  /** For a failure that no caller waits for. While the worker closes, a database that is away is not reported. */
  report: (error: unknown) => void;
}

/**
 * Works one queue in this process. The poller claims jobs, this class checks them, the dispatcher starts them, and the
 * outcome writer stores how they end. The limiter has a say in what is claimed and in what starts.
 */
export class QueueWorker implements Consumer<JobDocument, JobSelection> {
  readonly #memory = new ClaimedMemory();
  readonly #stopped = new AbortController();
  readonly closed: AbortSignal = this.#stopped.signal;
  readonly #worker: WorkerContext;
  readonly #poller: Poller<JobDocument, JobSelection>;
  readonly #outcomes: OutcomeWriter;
  readonly #dispatcher: Dispatcher;
  readonly #unlisten: (() => void)[];
  /** As of the capacity that the poller has last asked for, and so of its next claim. */
  #prefetch = 0;
  /** When a signal last named removed or cancelled jobs, by `performance.now()`. */
  #removalAt = -Infinity;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly context: QueueContext,
    spec: WorkerSpec,
  ) {
    const { store, notifier, reporter, options, bus } = context;
    const { queue } = spec;
    const { sentBy: name } = bus.channel.settings;
    const addresses = name === undefined ? [''] : ['', name];
    const report = (error: unknown): void => void (this.closed.aborted || reporter.error(error));
    const reads = { memory: this.#memory, release: RELEASE, projection: UNREAD };
    const leases = new LeaseManager(store.table, options.leaseMs, reads);
    const limiter = new QueueLimiter(context, queue, addresses);
    const progress = new ProgressWriter(context, report);
    this.#worker = { ...spec, context, leases, limiter, progress, signal: this.closed, report };
    this.#poller = new Poller(leases, notifier, this, {
      filter: { queue, to: name === undefined ? '' : { $in: addresses } },
      ...{ index: 'due', topic: dueTopic(queue), pollIntervalMs: options.pollIntervalMs, onError: report },
    });
    this.#outcomes = new OutcomeWriter(this.#worker, this.#poller);
    this.#dispatcher = new Dispatcher(this.#worker, this.#poller, this.#outcomes);
    this.#unlisten = [
      // With no ids, any job may be among them.
      notifier.listen<string>(REMOVED_TOPIC, (ids) => {
        this.#removalAt = performance.now();
        void leases.verify(leases.held(ids));
      }),
      notifier.listen<string>(SETTINGS_TOPIC, (queues = [queue]) => {
        if (!queues.includes(queue)) return;
        limiter.settings.expire();
        this.#poller.wake(0);
      }),
    ];
    void keepSweeping(this.#worker);
  }

  close(timeoutMs: number): Promise<void> {
    return (this.#closing ??= this.#close(timeoutMs));
  }

  capacity(): number {
    const { limiter, options, leases } = this.#worker;
    // A manual clock tells nothing of how long handlers take.
    this.#prefetch = limiter.allowsPrefetch && !this.context.time.isManual ? this.#dispatcher.sizer.count : 0;
    // The next jobs are claimed while the last ones' results are written, but no further.
    const unwritten = 2 * (options.concurrency + this.#prefetch) - leases.load;
    return Math.min(this.#dispatcher.room(this.#prefetch), unwritten, this.#memory.room);
  }

  isRestricted(): boolean {
    return this.#worker.limiter.isRestricted;
  }

  async select(offer: Offer): Promise<JobSelection> {
    const { limiter } = this.#worker;
    const { concurrency, rateLimit } = limiter.settings.value ?? {};
    // Asking for permits gives back those in hand, so the jobs that they were taken for start first.
    if (rateLimit) await offer.earlier?.then(() => this.#dispatcher.idle());
    // Jobs whose outcomes are being written are about to free their shares, and one claim is cheaper than two.
    if (concurrency) await this.#outcomes.written();
    return limiter.select(offer, this.#dispatcher.waiting);
  }

  claimTransition(lease: Lease, now: Date): Transition {
    return storeTransition({ type: 'claim', lease, now, isPrefetched: this.#prefetch > 0 });
  }

  async accept({ batch, claims, selection, earlier }: Incoming<JobDocument, JobSelection>): Promise<void> {
    const [settings, jobs] = await Promise.all([
      this.#worker.limiter.afterClaim(selection),
      claims.then((read) => this.#filterClaims(read, batch)),
      earlier,
    ]);
    this.#dispatcher.add(jobs, settings);
  }

  /** Gives the jobs that may start. The others are dead, or go back. */
  async #filterClaims(claims: Claimed[], batch: Batch<JobDocument>): Promise<HeldJob[]> {
    // A job can be cancelled after we claim it and before the reply arrives, so check the leases again.
    if (this.#removalAt > batch.sentAt) void this.#worker.leases.verify(claims);
    if (claims.length < batch.count) {
      // These may have been cancelled before we could read them.
      const read = new Set(claims.map(({ doc }) => doc._id));
      for (const id of batch.ids) if (!read.has(id)) void this.#outcomes.review(id, batch.token);
    }
    const jobs = claims.filter((claim) => this.#isSound(claim)).map((claim): HeldJob => ({ claim }));
    return jobs.some(({ claim }) => claim.doc.group !== undefined) ? this.#firstInTheirGroups(jobs) : jobs;
  }

  #isSound(claim: Claimed): boolean {
    const damage = damageOf(claim.doc);
    if (!damage) return true;
    const { store, reporter, options } = this.context;
    const newerFormat = store.table.setup.newerFormat(claim.doc);
    if (newerFormat) {
      reporter.error(newerFormat);
      void this.#outcomes.giveBack({ claim }, { type: 'release', due: new Date(store.clock.now() + options.leaseMs) });
    } else {
      const attempts = Math.max(0, claim.doc.attempts - 1 || 0);
      void this.#outcomes.fail({ claim }, { error: new Error(damage), isFinal: true }, attempts);
    }
    return false;
  }

  /** Puts back the jobs that are not first in their groups, and notes for the others which job follows. */
  async #firstInTheirGroups(jobs: HeldJob[]): Promise<HeldJob[]> {
    const { store } = this.context;
    const groups = jobs.flatMap(({ claim }) => claim.doc.group ?? []);
    const nextOf = await store.firstsInLine(this.#worker.queue, groups).catch(this.#worker.report);
    const now = store.clock.now();
    const release = { type: 'release', due: new Date(now + AFTER_FAILURE_MS) } as const;
    return jobs.filter((job) => {
      const { doc } = job.claim;
      if (doc.group === undefined) return true;
      const next = nextOf?.get(doc.group);
      // The first release makes a dead job due without putting it in front.
      const isFirst = nextOf && doc.front && !(doc.attempts === 1 && next && isBefore(next, doc));
      if (!isFirst) void this.#outcomes.giveBack(job, nextOf ? { type: 'stepBack' } : release);
      else if (next && next.turn! <= now) job.nextInGroup = next._id;
      return isFirst;
    });
  }

  async #close(timeoutMs: number): Promise<void> {
    this.#stopped.abort();
    const stopped = this.#poller.stop();
    await this.#dispatcher.close(timeoutMs);
    for (const unlisten of this.#unlisten) unlisten();
    const written = stopped
      .then(() => this.#dispatcher.idle())
      .then(() => Promise.all([this.#outcomes.idle(), this.#worker.limiter.close()]));
    await settleWithin(written, WRITE_DEADLINE_MS);
  }
}
