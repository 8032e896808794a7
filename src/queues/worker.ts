import { ignore, settleWithin } from '../base/async';
import { Fifo } from '../base/fifo';
import { performance } from '../base/timers';
import type { Claim } from '../leases/claim';
import { ClaimLoop } from '../leases/claim-loop';
import { ClaimedMemory } from '../leases/claimed-memory';
import { Leases } from '../leases/leases';
import type { LeaseTimes } from '../leases/options';
import { onTrial, trialMs } from '../leases/trials';
import { mayRunWithOthers, standingOf } from './attempt-count';
import { Endings, type EndingServices } from './endings';
import { DUE_INDEX, dueTopic, type JobDocument, REMOVED_TOPIC } from './job-document';
import { Runner } from './runner';
import type { JobServices } from './running-job';
import type { JobHandler, WorkOptions } from './types';

const WRITE_DEADLINE_MS = 2000;

export interface WorkerServices extends JobServices, EndingServices, LeaseTimes {
  instanceName: string | undefined;
}

type Claimed = Claim<JobDocument>;

/** Claims one queue's jobs for this process, and decides when each may start. */
export class QueueWorker {
  readonly #leases: Leases<JobDocument>;
  readonly #loop: ClaimLoop<JobDocument>;
  readonly #endings: Endings;
  readonly #runner: Runner;
  /** Claimed, and not started yet. */
  readonly #waiting = new Fifo<Claimed>();
  /** Suspected jobs that came back with others, so that the crash may have been before their start. */
  readonly #inCompany = new WeakSet<Claimed>();
  readonly #stopped = new AbortController();
  readonly #unlisten: () => void;
  #starting: Promise<void> | undefined;
  #isOnTrial = false;
  #closing: Promise<void> | undefined;

  constructor(
    queue: string,
    handlers: Map<string, JobHandler>,
    private readonly options: Required<WorkOptions>,
    private readonly services: WorkerServices,
  ) {
    const { jobs, signals, leaseMs, pollIntervalMs, instanceName, reporter } = services;
    const { concurrency } = options;
    const memory = new ClaimedMemory();
    const leases = (this.#leases = new Leases(jobs, leaseMs, memory));
    const freed = (): void => this.#loop.capacityFreed();
    const endings = (this.#endings = new Endings(leases, options, services, freed));
    this.#runner = new Runner({ handlers, services, endings, renewal: leases.renewal, onSlotFreed: freed });
    this.#loop = new ClaimLoop(leases, signals, {
      filter: { queue, to: instanceName === undefined ? '' : { $in: ['', instanceName] } },
      index: DUE_INDEX,
      topic: dueTopic(queue),
      pollIntervalMs,
      capacity: () => {
        const slots = this.#isOnTrial ? 0 : concurrency - this.#runner.size - this.#waiting.length;
        // The next jobs are claimed while the last ones' results are written, but never further ahead.
        return Math.min(slots, 2 * concurrency - leases.load, memory.room);
      },
      fields: (now) => ({ state: 'running', startedAt: now }),
      surplus: { state: 'waiting', due: '$runAt' },
      context: ignore,
      run: (claims) => this.#admit(claims),
      onError: reporter.error,
    });
    this.#unlisten = signals.listen(
      REMOVED_TOPIC,
      (ids = []) => void leases.confirm(leases.among(ids as string[])).catch(ignore),
    );
  }

  close(timeoutMs: number): Promise<void> {
    return (this.#closing ??= this.#close(timeoutMs));
  }

  async #close(timeoutMs: number): Promise<void> {
    this.#endings.quiet = true;
    this.#stopped.abort();
    const stopped = this.#loop.stop();
    if (this.#runner.size > 0) await settleWithin(this.#runner.idle(), timeoutMs);
    this.#runner.interruptAll();
    this.#unlisten();
    await settleWithin(
      stopped.then(() => this.#starting).then(() => this.#leases.settled()),
      WRITE_DEADLINE_MS,
    );
  }

  #admit(claims: Claimed[]): void {
    const suspects = claims.filter(({ doc }) => doc.claims! > 1);
    if (suspects.length > 1) {
      for (const claim of suspects) this.#inCompany.add(claim);
      // Those that a trial has not incriminated yet get theirs before the next crash.
      claims.sort((a, b) => (a.doc.trial?.count ?? 0) - (b.doc.trial?.count ?? 0));
    }
    const isStarting = this.#waiting.length > 0;
    for (const claim of claims) this.#waiting.push(claim);
    if (!isStarting) this.#starting = this.#startWaiting();
  }

  async #startWaiting(): Promise<void> {
    const { renewal } = this.#leases;
    for (let claim = this.#waiting.peek(); claim; claim = this.#waiting.peek()) {
      // Handlers that block keep the timer from renewing.
      const renewing = renewal.renewIfDue();
      if (renewing) await renewing;
      if (!claim.valid && !claim.lost) await this.#leases.confirm([claim]).catch(ignore);
      const starting = this.#start(claim);
      if (starting) await starting;
      this.#waiting.shift();
    }
    this.#loop.capacityFreed();
  }

  /** Returns a promise if the next job has to wait. */
  #start(claim: Claimed): Promise<void> | void {
    const { maxAttempts } = this.options;
    if (claim.lost) return;
    try {
      this.services.jobs.checkVersion(claim.doc);
    } catch (error) {
      this.services.reporter.error(error);
      return void this.#endings.handBack(claim, this.services.leaseMs);
    }
    if (this.#stopped.signal.aborted || !claim.valid) return void this.#endings.handBack(claim);
    const { attempt, suspected } = standingOf(claim.doc, maxAttempts);
    if (attempt > maxAttempts) {
      const cause = `Its worker died, stalled or closed during attempt ${attempt - 1}, which was the last.`;
      return void this.#endings.bury(claim, new Error(cause), attempt - 1);
    }
    if (!suspected && attempt < maxAttempts) return void this.#runner.run(claim);
    if (suspected && !mayRunWithOthers(claim.doc, maxAttempts)) return this.#startAlone(claim, attempt);
    const forgiven = this.#forgivable(claim, attempt);
    return this.#recordTrial(claim, attempt, suspected ? 0 : 1).then(
      (mayStart) => void (mayStart && this.#runner.run(claim, forgiven)),
    );
  }

  /** The attempts that ended in crashes which nothing ties to this job. */
  #forgivable(claim: Claimed, attempt: number): number {
    const { trial } = claim.doc;
    if (!this.#inCompany.has(claim) || trial?.count) return 0;
    return Math.min(attempt - 1, trial ? 2 : 1);
  }

  /** No other job of this worker starts meanwhile, and no other suspected work of this process. */
  async #startAlone(claim: Claimed, attempt: number): Promise<void> {
    const { signal } = this.#stopped;
    const trials = claim.doc.trial?.count ?? 0;
    const ms = trialMs(attempt === this.options.maxAttempts ? Math.max(1, trials) : trials);
    const forgiven = this.#forgivable(claim, attempt);
    let recording: Promise<boolean> | undefined;
    this.#isOnTrial = true;
    // A job that has run for as long as a trial lasts is taken to be harmless.
    const leftMs = this.#runner.lastStartedAt + ms - performance.now();
    if (leftMs > 0) await settleWithin(this.#runner.idle(), leftMs, signal);
    await onTrial(ms, signal, async () => {
      if (await (recording = this.#recordTrial(claim, attempt, trials + 1))) await this.#runner.run(claim, forgiven);
    });
    // Closing ends the wait for a trial, but has to wait until its record is taken back.
    if (recording) await recording;
    else void this.#endings.handBack(claim);
    this.#isOnTrial = false;
  }

  /** Resolves with whether the job may start. By then the results of earlier jobs are safe from a crash of this one. */
  async #recordTrial(claim: Claimed, attempt: number, count: number): Promise<boolean> {
    const trial = { attempt, count };
    const fields = { attempts: attempt, claims: 1, trial };
    const recording = this.#leases.amend(claim, { $set: fields }).catch((error: unknown) => {
      if (!this.#stopped.signal.aborted) this.services.reporter.error(error);
      return false;
    });
    const [isRecorded] = await Promise.all([recording, this.#leases.settled()]);
    if (isRecorded && !claim.lost && !this.#stopped.signal.aborted) {
      Object.assign(claim.doc, fields);
      return true;
    }
    void this.#endings.requeue(claim, attempt - 1);
    return false;
  }
}
