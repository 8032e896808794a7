import { ignore, settleWithin } from '../base/async';
import type { Timer } from '../base/time';
import { setImmediate } from '../base/timers';
import { isolationMs, planStart, runIsolated, type StartPlan } from '../leases/crash-policy';
import type { Poller } from '../leases/poller';
import { Attempt, type Outcome } from './attempt';
import type { Claimed, JobDocument } from './job-document';
import type { SettingsVersion } from './limiter';
import type { HeldJob, OutcomeWriter } from './outcome-writer';
import { PrefetchSizer } from './prefetch-sizer';
import { byPriority } from './store';
import { workerTransition } from './transitions';
import type { WorkerContext } from './worker';

/** A prefetched job that has found no slot by then goes back to its queue, where any worker can take it. */
const MAX_PREFETCH_WAIT_MS = 250;
/** With `maxAttempts: 1`, starts are recorded one by one until the process has survived so many jobs of this worker. */
const CAREFUL_STARTS = 100;

interface PendingJob extends HeldJob {
  settings: SettingsVersion;
  /** Whether several jobs of its batch came back from a crash, so that the crash may have been before its start. */
  hasFellowSuspects: boolean;
  /** When it joined the waiting jobs, by `time.now()`. */
  since: number;
}

/** Holds a worker's claimed jobs until they have a slot, starts them in order, and passes on how they end. */
export class Dispatcher {
  readonly sizer: PrefetchSizer;
  /** The first have a slot and are about to start. Any others are prefetched. */
  readonly #waiting: PendingJob[] = [];
  readonly #running = new Set<Attempt>();
  #starting: Promise<void> | undefined;
  /** While a job runs in isolation or prefetched jobs go back, a newly claimed job would start out of turn. */
  #claimBlocks = 0;
  #isStartDue = false;
  #prefetchTimer: Timer | undefined;
  #ended = 0;

  constructor(
    private readonly worker: WorkerContext,
    private readonly poller: Pick<Poller<JobDocument>, 'capacityFreed' | 'claimsArrived'>,
    private readonly outcomes: OutcomeWriter,
  ) {
    this.sizer = new PrefetchSizer(worker.options.concurrency, worker.context.time);
  }

  get waiting(): number {
    return this.#waiting.length;
  }

  /** How many more jobs it takes, if so many may be prefetched. */
  room(prefetch: number): number {
    return this.#claimBlocks > 0 ? 0 : this.#freeSlots + prefetch - this.#waiting.length;
  }

  /** Takes a batch that was claimed under these settings. */
  add(jobs: HeldJob[], settings: SettingsVersion): void {
    if (jobs.some(({ claim }) => claim.doc.priority)) {
      jobs.sort((a, b) => byPriority(a.claim.doc, b.claim.doc));
      this.sizer.reset();
    }
    const hasFellowSuspects = jobs.filter(({ claim }) => claim.doc.claims! > 1).length > 1;
    // Those that have not crashed in isolation yet get their turn before the next crash.
    if (hasFellowSuspects) jobs.sort((a, b) => (a.claim.doc.trial?.count ?? 0) - (b.claim.doc.trial?.count ?? 0));
    const since = this.worker.context.time.now();
    for (const { claim, nextInGroup } of jobs)
      this.#waiting.push({ claim, nextInGroup, settings, hasFellowSuspects, since });
    this.#dispatch();
    if (!this.#prefetchTimer) this.#watchPrefetched();
  }

  /** Call it once `signal` has aborted. Waiting jobs go back, and running ones get so long to finish. */
  async close(timeoutMs: number): Promise<void> {
    this.#dispatch();
    if (this.#running.size > 0) await settleWithin(this.#noneRunning(), timeoutMs);
    for (const attempt of this.#running) attempt.interrupt();
  }

  async idle(): Promise<void> {
    await this.#starting;
  }

  get #freeSlots(): number {
    return this.worker.options.concurrency - this.#running.size;
  }

  get #next(): PendingJob | undefined {
    return this.#freeSlots > 0 || this.worker.signal.aborted ? this.#waiting[0] : undefined;
  }

  #noneRunning(): Promise<unknown> {
    return Promise.all([...this.#running].map(({ outcome }) => outcome));
  }

  #dispatch(): void {
    if (this.#starting || !this.#next) return;
    const { leases, limiter, options } = this.worker;
    // A handler that is called from here may close the worker, and must find this set.
    this.#starting = Promise.resolve().then(async () => {
      for (let job = this.#next; job; job = this.#next) {
        const { claim } = job;
        const isReady = claim.valid && !claim.verifying && !leases.heartbeat.isDue && limiter.isReady;
        if (!isReady) await this.#prepare([claim]);
        const plan = planStart(claim.doc, options.maxAttempts);
        const action = this.#mayGoOn(job) ? plan.action : 'release';
        if (action === 'isolate') await this.#startIsolated(job, plan);
        else if (action === 'record') await this.#startRecorded(this.#recordedWith(job, plan), plan);
        else this.#startOrEnd(this.#waiting.shift()!, action, plan.attempt);
      }
      this.#starting = undefined;
      this.poller.capacityFreed();
    });
  }

  /** Asks the database about the leases and the settings, where what we know is too old to start these jobs by. */
  async #prepare(claims: Claimed[]): Promise<void> {
    const { leases, limiter, signal } = this.worker;
    const expired = claims.filter((claim) => !claim.valid && !claim.lost);
    // Handlers that block keep the timer from renewing.
    await (expired.length > 0 ? leases.renew(expired).catch(ignore) : leases.heartbeat.renewIfDue());
    // A cancel may be announced at any time, so the check for it comes last.
    do {
      await claims.find(({ verifying }) => verifying !== undefined)?.verifying;
      if (!signal.aborted) await limiter.prepare(Math.min(this.#freeSlots, this.#waiting.length));
    } while (claims.some(({ verifying }) => verifying !== undefined));
  }

  #mayGoOn({ claim, settings }: PendingJob): boolean {
    return claim.valid && !this.worker.signal.aborted && this.worker.limiter.isCurrent(settings);
  }

  #startOrEnd(job: PendingJob, action: 'run' | 'bury' | 'release', attempt: number): void {
    if (action === 'bury') {
      const error = new Error(`Its worker died, stalled or closed during attempt ${attempt - 1}, which was the last.`);
      void this.outcomes.fail(job, { error, isFinal: true }, attempt - 1);
    } else if (action === 'run' && this.worker.limiter.tryStart(job.settings)) this.#run(job, 0);
    else void this.outcomes.giveBack(job, { type: 'release' });
  }

  /** The jobs whose starts share one write with this one's. A crash right after it makes them all dead. */
  #recordedWith(job: PendingJob, { isSuspected }: StartPlan): PendingJob[] {
    if (isSuspected || this.worker.options.maxAttempts > 1 || this.#ended < CAREFUL_STARTS) return [job];
    const jobs = this.#waiting.slice(0, this.#freeSlots);
    const other = jobs.findIndex((each) => each.claim.doc.attempts !== 1 || !this.#mayGoOn(each));
    return other < 0 ? jobs : jobs.slice(0, Math.max(1, other));
  }

  /** No other job of this worker starts meanwhile, and no other suspected work of this process. */
  async #startIsolated(job: PendingJob, plan: StartPlan): Promise<void> {
    const { signal, options, context } = this.worker;
    const earlierRuns = job.claim.doc.trial?.count ?? 0;
    const ms = isolationMs(plan.attempt === options.maxAttempts ? Math.max(1, earlierRuns) : earlierRuns);
    this.#claimBlocks++;
    // A job that has run for as long as an isolated run lasts is taken to be harmless.
    const leftMs = ([...this.#running].at(-1)?.startedAt ?? -Infinity) + ms - context.time.now();
    if (leftMs > 0) await settleWithin(this.#noneRunning(), leftMs, signal);
    let starting: Promise<Attempt[]> | undefined;
    await runIsolated(ms, signal, async () => {
      const [attempt] = await (starting = this.#startRecorded([job], plan, earlierRuns + 1));
      await attempt?.outcome.then((end) => (end.type === 'lost' ? end.stopped : this.outcomes.written()));
    });
    // Closing ends the wait for the run, but has to wait until the record of its start is taken back.
    if (starting) await starting;
    else void this.outcomes.giveBack(this.#waiting.shift()!, { type: 'release' });
    this.#claimBlocks--;
  }

  /** By the time that they start, the results of earlier jobs are safe from a crash of these. */
  async #startRecorded(
    jobs: PendingJob[],
    plan: StartPlan,
    isolatedRuns = plan.isSuspected ? 0 : 1,
  ): Promise<Attempt[]> {
    const { leases, limiter, signal, report } = this.worker;
    const { attempt } = plan;
    const claims = jobs.map(({ claim }) => claim);
    const transition = workerTransition(claims[0]!.doc, { type: 'start', attempt, isolatedRuns });
    const record = async (): Promise<true> => {
      if (!(await leases.update(claims.map((claim) => ({ claim, transition }))))) await leases.renew(claims);
      return true;
    };
    const isRecorded = await record().catch(report);
    await this.outcomes.written();
    await this.#prepare(claims);
    this.#waiting.splice(0, jobs.length);
    const started: Attempt[] = [];
    for (const job of jobs) {
      if (!isRecorded || job.claim.lost || signal.aborted) {
        void this.outcomes.giveBack(job, { type: 'requeue', attempts: attempt - 1 });
      } else if (limiter.tryStart(job.settings)) {
        job.claim.doc.attempts = attempt;
        started.push(this.#run(job, forgivable(job, attempt)));
      } else {
        void this.outcomes.giveBack(job, { type: 'undoStart' });
      }
    }
    this.sizer.reset();
    return started;
  }

  /** A failure takes back `forgiven` earlier attempts. */
  #run(job: PendingJob, forgiven: number): Attempt {
    const attempt = new Attempt(job.claim, this.worker);
    this.#running.add(attempt);
    this.outcomes.started(job);
    void attempt.outcome.then((outcome) => this.#finish(job, attempt, outcome, forgiven));
    void attempt.run();
    return attempt;
  }

  #finish(job: PendingJob, attempt: Attempt, outcome: Outcome, forgiven: number): void {
    const { context, options } = this.worker;
    const { doc } = job.claim;
    const tookMs = context.time.now() - attempt.startedAt;
    this.#running.delete(attempt);
    this.#ended++;
    // A job with a priority must not wait behind prefetched ones, and a last attempt must not be charged for a wait.
    if (doc.priority || doc.attempts >= options.maxAttempts) this.sizer.reset();
    else this.sizer.handlerTook(tookMs);
    void this.outcomes.record(job, outcome, tookMs, forgiven);
    this.poller.capacityFreed();
    if (this.#isStartDue || this.#waiting.length === 0) return;
    // The next jobs start in the next turn, so that a long row of them does not keep the event loop from its other work.
    this.#isStartDue = true;
    setImmediate(() => {
      this.#isStartDue = false;
      this.#dispatch();
    });
  }

  #watchPrefetched(): void {
    const { time } = this.worker.context;
    const oldest = this.#waiting[this.#freeSlots];
    this.#prefetchTimer = undefined;
    if (!oldest || this.worker.signal.aborted) return;
    const leftMs = oldest.since + MAX_PREFETCH_WAIT_MS - time.now();
    const check = (): void => (leftMs > 0 ? this.#watchPrefetched() : void this.#releasePrefetched());
    this.#prefetchTimer = time.setTimeout(check, Math.max(0, leftMs)).unref();
  }

  /** The claims under way go back too, so that no later job starts before these. */
  async #releasePrefetched(): Promise<void> {
    this.#claimBlocks++;
    await this.poller.claimsArrived();
    const jobs = this.worker.signal.aborted ? [] : this.#waiting.splice(this.#freeSlots);
    await Promise.all(jobs.map((job) => this.outcomes.giveBack(job, { type: 'release' })));
    this.sizer.reset();
    this.#prefetchTimer = undefined;
    this.#claimBlocks--;
    this.poller.capacityFreed();
  }
}

/** The attempts that ended in crashes which nothing ties to this job. */
function forgivable({ claim, hasFellowSuspects }: PendingJob, attempt: number): number {
  const { trial, ahead, claims = 1 } = claim.doc;
  if (claims <= 1 || !(hasFellowSuspects || ahead) || trial?.count) return 0;
  return Math.min(attempt - 1, trial ? 2 : 1);
}
