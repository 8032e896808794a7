import { ignore, settleWithin } from '../base/async';
import type { Timer } from '../base/time';
import { setImmediate } from '../base/timers';
import { isolationMs, planStart, runIsolated, type StartPlan } from '../leases/crash-policy';
import type { LeaseManager } from '../leases/lease-manager';
import { Attempt, type AttemptOptions } from './attempt';
import type { JobDocument } from './job-document';
import type { QueueLimiter, SettingsVersion } from './limiter';
import type { HeldJob, OutcomeWriter } from './outcome-writer';
import { PrefetchSizer } from './prefetch-sizer';
import { workerTransition } from './transitions';
import type { WorkOptions } from './types';

/** A prefetched job that has found no slot by then goes back to its queue, where any worker can take it. */
const MAX_PREFETCH_WAIT_MS = 250;
/** With `maxAttempts: 1`, starts are recorded one by one until the process has survived so many jobs of this worker. */
const CAREFUL_STARTS = 100;

export interface PendingJob extends HeldJob {
  settings: SettingsVersion;
  /** Whether it came back from a crash together with other jobs, so that the crash may have been before its start. */
  hasFellowSuspects: boolean;
  /** When it joined the waiting jobs, by `time.now()`. */
  since: number;
}

export interface DispatcherParts extends Pick<AttemptOptions, 'handlers' | 'services'> {
  options: Required<WorkOptions>;
  leases: LeaseManager<JobDocument>;
  limiter: QueueLimiter;
  outcomes: OutcomeWriter;
  /** Aborts when the worker closes. */
  signal: AbortSignal;
}

/** What a dispatcher needs of the side that claims. */
export interface Claimer {
  capacityFreed(): void;
  /** Resolves when the claims that are under way have been added. */
  claimsArrived(): Promise<void>;
}

/** Holds a worker's claimed jobs until they have a slot, starts them in order, and passes on how they end. */
export class Dispatcher {
  readonly sizer: PrefetchSizer;
  /** The first have a slot and are about to start. Any others are prefetched. */
  readonly #waiting: PendingJob[] = [];
  readonly #running = new Set<Attempt>();
  readonly #attemptOptions: AttemptOptions;
  #starting: Promise<void> | undefined;
  /** While a job runs in isolation or prefetched jobs go back, a newly claimed job would start out of turn. */
  #claimBlocks = 0;
  #isStartDue = false;
  #prefetchTimer: Timer | undefined;
  #ended = 0;

  constructor(
    private readonly parts: DispatcherParts,
    private readonly claimer: Claimer,
  ) {
    const { handlers, services, options, outcomes, leases } = parts;
    this.sizer = new PrefetchSizer(options.concurrency, services.time);
    this.#attemptOptions = {
      ...{ handlers, services, timeoutMs: options.timeoutMs },
      onProgress: (claim, value) => outcomes.progress.report(claim, value),
      // The handlers that resume next may block too, before any timer can fire.
      onReturned: () => void leases.heartbeat.renewIfDue(),
    };
  }

  get waiting(): number {
    return this.#waiting.length;
  }

  /** How many more jobs it takes, if so many may be prefetched. */
  room(prefetch: number): number {
    return this.#claimBlocks > 0 ? 0 : this.#freeSlots + prefetch - this.#waiting.length;
  }

  add(jobs: PendingJob[]): void {
    const since = this.parts.services.time.now();
    for (const job of jobs) job.since = since;
    this.#waiting.push(...jobs);
    this.#dispatch();
    if (!this.#prefetchTimer) this.#watchPrefetched();
  }

  /** Call it once `signal` has aborted. Waiting jobs go back, and running ones get so long to finish. */
  async close(timeoutMs: number): Promise<void> {
    this.#dispatch();
    if (this.#running.size > 0) await settleWithin(this.#noneRunning(), timeoutMs);
    for (const attempt of this.#running) attempt.interrupt();
  }

  /** Says that a job's lease has ended, which frees its memory and its share. */
  jobLeft(): void {
    this.claimer.capacityFreed();
    this.parts.limiter.shareFreed();
  }

  async idle(): Promise<void> {
    await this.#starting;
  }

  get #freeSlots(): number {
    return this.parts.options.concurrency - this.#running.size;
  }

  get #next(): PendingJob | undefined {
    return this.#freeSlots > 0 || this.parts.signal.aborted ? this.#waiting[0] : undefined;
  }

  #noneRunning(): Promise<unknown> {
    return Promise.all([...this.#running].map(({ outcome }) => outcome));
  }

  #dispatch(): void {
    if (this.#starting || !this.#next) return;
    // A handler that is called from here may close the worker, and must find this set.
    this.#starting = Promise.resolve().then(async () => {
      for (let job = this.#next; job; job = this.#next) {
        const waiting = this.#untilReady([job]);
        if (waiting) await waiting;
        const starting = this.#start(job);
        if (starting) await starting;
      }
      this.#starting = undefined;
      this.claimer.capacityFreed();
    });
  }

  /** Returns a promise if the leases or the settings have to be asked about before these jobs start. */
  #untilReady(jobs: PendingJob[]): Promise<void> | undefined {
    const { leases, limiter, signal } = this.parts;
    const claims = jobs.map(({ claim }) => claim);
    const unsure = claims.filter((claim) => !claim.valid && !claim.lost);
    // Handlers that block keep the timer from renewing.
    const renewing = unsure.length > 0 ? leases.renew(unsure).catch(ignore) : leases.heartbeat.renewIfDue();
    const prepare = (): Promise<void> | undefined =>
      signal.aborted ? undefined : limiter.prepare(Math.min(this.#freeSlots, this.#waiting.length));
    // A cancel may be announced at any time, so this comes last.
    const verified = (): Promise<void> | undefined =>
      claims
        .find(({ verifying }) => verifying !== undefined)
        ?.verifying?.then(prepare)
        .then(verified);
    return (renewing ? renewing.then(prepare) : prepare())?.then(verified) ?? verified();
  }

  /** Takes the job from the front of the waiting ones. Returns a promise if the next has to wait. */
  #start(job: PendingJob): Promise<void> | undefined {
    const { limiter, outcomes, options } = this.parts;
    const plan = planStart(job.claim.doc, options.maxAttempts);
    const mayGoOn = this.#mayGoOn(job);
    if (mayGoOn && plan.action === 'isolate') return this.#startIsolated(job, plan);
    if (mayGoOn && plan.action === 'record') return this.#startRecorded(this.#recordedWith(job, plan), plan);

    this.#waiting.shift();
    if (mayGoOn && plan.action === 'bury') {
      const error = new Error(
        `Its worker died, stalled or closed during attempt ${plan.attempt - 1}, which was the last.`,
      );
      this.#afterWrite(outcomes.fail(job, { type: 'failed', error, isFinal: true }, plan.attempt - 1));
    } else if (mayGoOn && limiter.tryStart(job.settings)) {
      void this.#run(job, 0);
    } else {
      this.#giveBack(job, { type: 'release' });
    }
    return undefined;
  }

  #mayGoOn({ claim, settings }: PendingJob): boolean {
    return claim.valid && !this.parts.signal.aborted && this.parts.limiter.isCurrent(settings);
  }

  /** The jobs whose starts share one write with this one's. A crash right after it makes them all dead. */
  #recordedWith(job: PendingJob, { isSuspected }: StartPlan): PendingJob[] {
    if (isSuspected || this.parts.options.maxAttempts > 1 || this.#ended < CAREFUL_STARTS) return [job];
    const jobs = this.#waiting.slice(0, this.#freeSlots);
    const other = jobs.findIndex((each) => each.claim.doc.attempts !== 1 || !this.#mayGoOn(each));
    return other < 0 ? jobs : jobs.slice(0, Math.max(1, other));
  }

  /** No other job of this worker starts meanwhile, and no other suspected work of this process. */
  async #startIsolated(job: PendingJob, plan: StartPlan): Promise<void> {
    const { signal, options, services } = this.parts;
    const earlierRuns = job.claim.doc.trial?.count ?? 0;
    const ms = isolationMs(plan.attempt === options.maxAttempts ? Math.max(1, earlierRuns) : earlierRuns);
    this.#claimBlocks++;
    // A job that has run for as long as an isolated run lasts is taken to be harmless.
    const leftMs = ([...this.#running].at(-1)?.startedAt ?? -Infinity) + ms - services.time.now();
    if (leftMs > 0) await settleWithin(this.#noneRunning(), leftMs, signal);
    const runs: Promise<void>[] = [];
    let starting: Promise<void> | undefined;
    await runIsolated(ms, signal, () =>
      (starting = this.#startRecorded([job], plan, earlierRuns + 1, runs)).then(() => runs[0]),
    );
    // Closing ends the wait for the run, but has to wait until the record of its start is taken back.
    if (starting) await starting;
    else this.#giveBack(this.#waiting.shift()!, { type: 'release' });
    this.#claimBlocks--;
  }

  /** By the time that they start, the results of earlier jobs are safe from a crash of these. `runs` gains their promises. */
  async #startRecorded(
    jobs: PendingJob[],
    plan: StartPlan,
    isolatedRuns = plan.isSuspected ? 0 : 1,
    runs?: Promise<void>[],
  ): Promise<void> {
    const { leases, limiter, outcomes, signal } = this.parts;
    const { attempt } = plan;
    const claims = jobs.map(({ claim }) => claim);
    const transition = workerTransition(claims[0]!.doc, { type: 'start', attempt, isolatedRuns });
    const recording = leases
      .update(claims.map((claim) => ({ claim, transition })))
      .then(async (areAllOurs) => areAllOurs || (await leases.renew(claims), true));
    const [isRecorded] = await Promise.all([
      recording.catch((error: unknown) => outcomes.report(error)),
      leases.settled(),
    ]);
    await this.#untilReady(jobs);
    this.#waiting.splice(0, jobs.length);
    for (const job of jobs) {
      if (!isRecorded || job.claim.lost || signal.aborted) {
        this.#giveBack(job, { type: 'requeue', attempts: attempt - 1 });
      } else if (limiter.tryStart(job.settings)) {
        const forgiven = forgivable(job, attempt);
        job.claim.doc.attempts = attempt;
        const run = this.#run(job, forgiven);
        runs?.push(run);
      } else {
        this.#giveBack(job, { type: 'undoStart' });
      }
    }
    this.sizer.reset();
  }

  /** Resolves when the outcome is stored. */
  async #run(job: PendingJob, forgiven: number): Promise<void> {
    const { outcomes, services, options } = this.parts;
    const { doc } = job.claim;
    const attempt = new Attempt(job.claim, this.#attemptOptions);
    this.#running.add(attempt);
    outcomes.changed(doc._id);
    void attempt.run();
    const outcome = await attempt.outcome;
    this.#running.delete(attempt);
    this.#ended++;
    // A job with a priority must not wait behind prefetched ones, and a last attempt must not be charged for a wait.
    if (doc.priority || doc.attempts >= options.maxAttempts) this.sizer.reset();
    else this.sizer.handlerTook(services.time.now() - attempt.startedAt);
    this.#slotFreed();
    await outcomes.record(job, outcome, forgiven);
    this.jobLeft();
  }

  #giveBack(job: PendingJob, event: Parameters<OutcomeWriter['giveBack']>[1]): void {
    const { outcomes } = this.parts;
    const { lost, doc, token } = job.claim;
    this.#afterWrite(lost ? outcomes.review(doc._id, token) : outcomes.giveBack(job, event));
  }

  #afterWrite(written: Promise<unknown>): void {
    void written.then(() => this.jobLeft());
  }

  /** The next jobs start in the next turn, so that a long row of them does not keep the event loop from its other work. */
  #slotFreed(): void {
    this.claimer.capacityFreed();
    if (this.#isStartDue || this.#waiting.length === 0) return;
    this.#isStartDue = true;
    setImmediate(() => {
      this.#isStartDue = false;
      this.#dispatch();
    });
  }

  #watchPrefetched(): void {
    const { time } = this.parts.services;
    const oldest = this.#waiting[this.#freeSlots];
    this.#prefetchTimer = undefined;
    if (!oldest || this.parts.signal.aborted) return;
    const leftMs = oldest.since + MAX_PREFETCH_WAIT_MS - time.now();
    this.#prefetchTimer = time
      .setTimeout(() => (leftMs > 0 ? this.#watchPrefetched() : void this.#releasePrefetched()), Math.max(0, leftMs))
      .unref();
  }

  /** The claims under way go back too, so that no later job starts before these. */
  async #releasePrefetched(): Promise<void> {
    const { outcomes, signal } = this.parts;
    this.#claimBlocks++;
    await this.claimer.claimsArrived();
    const jobs = signal.aborted ? [] : this.#waiting.splice(this.#freeSlots);
    await Promise.all(jobs.map((job) => outcomes.giveBack(job, { type: 'release' })));
    this.sizer.reset();
    this.#prefetchTimer = undefined;
    this.#claimBlocks--;
    this.claimer.capacityFreed();
  }
}

/** The attempts that ended in crashes which nothing ties to this job. */
function forgivable({ claim, hasFellowSuspects }: PendingJob, attempt: number): number {
  const { trial, ahead, claims = 1 } = claim.doc;
  if (!(hasFellowSuspects || (ahead && claims > 1)) || trial?.count) return 0;
  return Math.min(attempt - 1, trial ? 2 : 1);
}
