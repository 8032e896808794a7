import { settleWithin } from '../base/async';
import { performance } from '../base/timers';
import type { Lease, Transition } from '../leases/claim';
import { ClaimedMemory } from '../leases/claimed-memory';
import { type Batch, LeaseManager } from '../leases/lease-manager';
import type { LeaseTimes } from '../leases/options';
import { type Consumer, type Offer, Poller } from '../leases/poller';
import { type Claimer, Dispatcher, type PendingJob } from './dispatcher';
import { isBefore } from './groups';
import { type Claimed, damageOf, dueTopic, type JobDocument, REMOVED_TOPIC } from './job-document';
import { type JobSelection, type LimiterServices, QueueLimiter } from './limiter';
import { type HeldJob, type OutcomeServices, OutcomeWriter } from './outcome-writer';
import type { JobServices } from './running-job';
import { SETTINGS_TOPIC } from './settings';
import { byPriority } from './store';
import { keepSweeping } from './sweeper';
import { RELEASE, storeTransition } from './transitions';
import type { JobHandler, WorkOptions } from './types';

const WRITE_DEADLINE_MS = 2000;
/** How long jobs stay away after their group's line could not be read. */
const AFTER_FAILURE_MS = 1000;

export interface WorkerServices extends JobServices, OutcomeServices, LimiterServices, LeaseTimes {
  instanceName: string | undefined;
}

/**
 * Works one queue in this process. The poller claims jobs, this class checks them, the dispatcher starts them, and the
 * outcome writer stores how they end. The limiter has a say in what is claimed and in what starts.
 */
export class QueueWorker implements Consumer<JobDocument, PendingJob, JobSelection>, Claimer {
  readonly #memory = new ClaimedMemory();
  readonly #stopped = new AbortController();
  readonly #leases: LeaseManager<JobDocument>;
  readonly #limiter: QueueLimiter;
  readonly #outcomes: OutcomeWriter;
  readonly #dispatcher: Dispatcher;
  readonly #poller: Poller<JobDocument, PendingJob, JobSelection>;
  readonly #unlisten: (() => void)[];
  /** As of the capacity that the poller has last asked for, and so of its next claim. */
  #prefetch = 0;
  /** When a signal last named removed or cancelled jobs, by `performance.now()`. */
  #removalAt = -Infinity;
  #closing: Promise<void> | undefined;

  constructor(
    private readonly queue: string,
    handlers: Map<string, JobHandler>,
    private readonly options: Required<WorkOptions>,
    private readonly services: WorkerServices,
  ) {
    const { store, notifier, leaseMs, pollIntervalMs, instanceName, reporter } = services;
    const addresses = instanceName === undefined ? [''] : ['', instanceName];
    const leases = (this.#leases = new LeaseManager(store.table, leaseMs, { memory: this.#memory, release: RELEASE }));
    const limiter = (this.#limiter = new QueueLimiter(queue, addresses, services));
    const outcomes = (this.#outcomes = new OutcomeWriter(leases, options, services, limiter.settings));
    const { signal } = this.#stopped;
    this.#dispatcher = new Dispatcher({ handlers, services, options, leases, limiter, outcomes, signal }, this);
    this.#poller = new Poller(leases, notifier, this, {
      filter: { queue, to: instanceName === undefined ? '' : { $in: addresses } },
      ...{ index: 'due', weighted: false, topic: dueTopic(queue), pollIntervalMs, onError: reporter.error },
    });
    this.#unlisten = [
      notifier.listen(REMOVED_TOPIC, (ids) => this.#jobsRemoved(ids as string[] | undefined)),
      notifier.listen(SETTINGS_TOPIC, (queues) => queues?.includes(queue) !== false && this.#settingsChanged()),
    ];
    void keepSweeping(queue, limiter.settings, services, signal);
  }

  /** Aborts when it begins to close. */
  get closed(): AbortSignal {
    return this.#stopped.signal;
  }

  close(timeoutMs: number): Promise<void> {
    return (this.#closing ??= this.#close(timeoutMs));
  }

  capacity(): number {
    // A manual clock tells nothing of how long handlers take.
    this.#prefetch = this.#limiter.allowsPrefetch && !this.services.time.isManual ? this.#dispatcher.sizer.count : 0;
    // The next jobs are claimed while the last ones' results are written, but no further.
    const unwritten = 2 * (this.options.concurrency + this.#prefetch) - this.#leases.load;
    return Math.min(this.#dispatcher.room(this.#prefetch), unwritten, this.#memory.room);
  }

  isUnrestricted(): boolean {
    return this.#limiter.isUnrestricted;
  }

  async select(offer: Offer): Promise<JobSelection> {
    const { concurrency, rateLimit } = this.#limiter.settings.value ?? {};
    // Asking for permits gives back those in hand, so the jobs that they were taken for start first.
    if (rateLimit) await offer.earlierClaims?.then(() => this.#dispatcher.idle());
    // Jobs whose outcomes are being written are about to free their shares, and one claim is cheaper than two.
    if (concurrency) await this.#leases.settled();
    return this.#limiter.select(offer, this.#dispatcher.waiting);
  }

  claimTransition(lease: Lease, now: Date): Transition {
    return storeTransition({ type: 'claim', lease, now, isPrefetched: this.#prefetch > 0 });
  }

  /** Gives the jobs of a batch that may start, in that order. The others are dead, or go back. */
  async admit(reading: Promise<Claimed[]>, batch: Batch<JobDocument>, selection?: JobSelection): Promise<PendingJob[]> {
    const [settings, held] = await Promise.all([
      this.#limiter.afterClaim(selection),
      reading.then((claims) => this.#filterClaims(claims, batch)),
    ]);
    const isSuspected = ({ claim }: HeldJob): boolean => claim.doc.claims! > 1;
    const hasSuspects = held.filter(isSuspected).length > 1;
    if (held.some(({ claim }) => claim.doc.priority)) {
      held.sort((a, b) => byPriority(a.claim.doc, b.claim.doc));
      this.#dispatcher.sizer.reset();
    }
    // Those that have not crashed in isolation yet get their turn before the next crash.
    if (hasSuspects) held.sort((a, b) => (a.claim.doc.trial?.count ?? 0) - (b.claim.doc.trial?.count ?? 0));
    return held.map((job) => ({
      claim: job.claim,
      nextInGroup: job.nextInGroup,
      settings,
      hasFellowSuspects: hasSuspects && isSuspected(job),
      since: 0,
    }));
  }

  run(jobs: PendingJob[]): void {
    this.#dispatcher.add(jobs);
  }

  capacityFreed(): void {
    this.#poller.capacityFreed();
  }

  claimsArrived(): Promise<void> {
    return this.#poller.claimsArrived();
  }

  async #filterClaims(claims: Claimed[], batch: Batch<JobDocument>): Promise<HeldJob[]> {
    // A job can be cancelled after we claim it and before the reply arrives, so check the leases again.
    if (this.#removalAt > batch.sentAt) void this.#leases.verify(claims);
    if (claims.length < batch.count) {
      // These may have been cancelled before we could read them.
      const read = new Set(claims.map(({ doc }) => doc._id));
      for (const id of batch.ids)
        if (!read.has(id)) void this.#outcomes.review(id, batch.token).then(() => this.#limiter.shareFreed());
    }
    const jobs = claims.flatMap((claim): HeldJob | [] => (this.#isReadable(claim) ? { claim } : []));
    const grouped = jobs.filter(({ claim }) => claim.doc.group !== undefined);
    const refused = grouped.length > 0 ? await this.#outOfTurn(grouped) : undefined;
    return refused ? jobs.filter((job) => !refused.has(job)) : jobs;
  }

  #isReadable(claim: Claimed): boolean {
    const damage = damageOf(claim.doc);
    if (!damage) return true;
    const { store, reporter, leaseMs } = this.services;
    const newerFormat = store.table.setup.newerFormat(claim.doc);
    if (newerFormat) reporter.error(newerFormat);
    const attempts = Math.max(0, claim.doc.attempts - 1 || 0);
    const written = newerFormat
      ? this.#outcomes.giveBack({ claim }, { type: 'release', due: new Date(store.now.getTime() + leaseMs) })
      : this.#outcomes.fail({ claim }, { type: 'failed', error: new Error(damage), isFinal: true }, attempts);
    void written.then(() => this.#dispatcher.jobLeft());
    return false;
  }

  /** Puts back the jobs that are not first in their groups, and notes for the others which job follows. */
  async #outOfTurn(jobs: HeldJob[]): Promise<Set<HeldJob>> {
    const { store } = this.services;
    const groups = jobs.map(({ claim }) => claim.doc.group!);
    const firsts = await store.firstsInLine(this.queue, groups).catch((error: unknown) => this.#outcomes.report(error));
    const now = store.now.getTime();
    const refused = jobs.filter((job) => {
      const { doc } = job.claim;
      const first = firsts?.get(doc.group!);
      // The first release makes a dead job due without putting it in front.
      if (!firsts || !doc.front || (doc.attempts === 1 && first && isBefore(first, doc))) return true;
      if (first && first.turn! <= now) job.nextInGroup = first._id;
      return false;
    });
    const event = firsts
      ? ({ type: 'stepBack' } as const)
      : ({ type: 'release', due: new Date(now + AFTER_FAILURE_MS) } as const);
    for (const job of refused) void this.#outcomes.giveBack(job, event).then(() => this.#dispatcher.jobLeft());
    return new Set(refused);
  }

  /** With no ids, any job may be among them. */
  #jobsRemoved(ids: string[] | undefined): void {
    this.#removalAt = performance.now();
    void this.#leases.verify(this.#leases.held(ids));
  }

  #settingsChanged(): void {
    this.#limiter.settings.expire();
    this.#poller.wake(0);
  }

  async #close(timeoutMs: number): Promise<void> {
    this.#outcomes.isClosing = true;
    this.#stopped.abort();
    const stopped = this.#poller.stop();
    await this.#dispatcher.close(timeoutMs);
    for (const unlisten of this.#unlisten) unlisten();
    const written = stopped
      .then(() => this.#dispatcher.idle())
      .then(() => Promise.all([this.#outcomes.idle(), this.#limiter.close()]));
    await settleWithin(written, WRITE_DEADLINE_MS);
  }
}
