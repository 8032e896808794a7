import { ignore, settleWithin } from '../base/async';
import { Fifo } from '../base/fifo';
import { performance } from '../base/timers';
import type { Claim } from '../leases/claim';
import { ClaimLoop } from '../leases/claim-loop';
import { ClaimedMemory } from '../leases/claimed-memory';
import { Leases } from '../leases/leases';
import { type LeaseTimes, pollMs } from '../leases/options';
import { onTrial, trialMs } from '../leases/trials';
import { mayRunWithOthers, standingOf } from './attempt-count';
import { Endings, type EndingServices } from './endings';
import { Gate, type GateServices, type Ticket } from './flow/gate';
import { SETTINGS_TOPIC } from './flow/settings';
import { keepSweeping } from './flow/sweep';
import { vet } from './flow/vet';
import { DUE_INDEX, dueTopic, type JobDocument, REMOVED_TOPIC } from './job-document';
import { Runner } from './runner';
import type { JobServices } from './running-job';
import type { JobHandler, WorkOptions } from './types';

const WRITE_DEADLINE_MS = 2000;

export interface WorkerServices extends JobServices, EndingServices, GateServices, LeaseTimes {
  instanceName: string | undefined;
}

type Claimed = Claim<JobDocument>;

/** Claims one queue's jobs for this process, and decides when each may start. */
export class QueueWorker {
  readonly #leases: Leases<JobDocument>;
  readonly #loop: ClaimLoop<JobDocument, Ticket>;
  readonly #gate: Gate;
  readonly #endings: Endings;
  readonly #runner: Runner;
  /** Claimed, and not started yet. */
  readonly #waiting = new Fifo<Claimed>();
  /** Suspected jobs that came back with others, so that the crash may have been before their start. */
  readonly #inCompany = new WeakSet<Claimed>();
  /** Left out for the usual, empty one. */
  readonly #tickets = new WeakMap<Claimed, Ticket>();
  readonly #stopped = new AbortController();
  readonly #unlisten: (() => void)[];
  #starting: Promise<void> | undefined;
  #isOnTrial = false;
  /** When there was last word of removed or cancelled jobs, by `performance.now()`. */
  #removalAt = -Infinity;
  #closing: Promise<void> | undefined;

  constructor(
    queue: string,
    handlers: Map<string, JobHandler>,
    private readonly options: Required<WorkOptions>,
    private readonly services: WorkerServices,
  ) {
    const { jobs, signals, leaseMs, pollIntervalMs, instanceName, reporter } = services;
    const { concurrency, timeoutMs } = options;
    const gate = (this.#gate = new Gate(queue, instanceName === undefined ? [''] : ['', instanceName], services));
    const memory = new ClaimedMemory();
    const leases = (this.#leases = new Leases(jobs, leaseMs, memory));
    const freed = (): void => this.#loop.capacityFreed();
    const endings = (this.#endings = new Endings(leases, options, services, () => {
      freed();
      gate.shareFreed();
    }));
    this.#runner = new Runner({ handlers, services, endings, renewal: leases.renewal, timeoutMs, onSlotFreed: freed });
    this.#loop = new ClaimLoop(leases, signals, {
      filter: gate.filter,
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
      isUnrestricted: () => gate.isUnrestricted,
      select: (offer, incoming) => gate.select(offer, incoming + this.#waiting.length),
      context: () => gate.plainTicket(),
      vet: async (claims, stamp) => {
        // The word may have overtaken the claim's reply.
        if (this.#removalAt > stamp.sentAt) await leases.confirm(claims).catch(ignore);
        return vet(claims, stamp, endings, services);
      },
      run: (claims, ticket) => this.#admit(claims, ticket),
      onError: reporter.error,
    });
    this.#unlisten = [
      signals.listen(REMOVED_TOPIC, (ids) => {
        this.#removalAt = performance.now();
        leases.confirm(ids ? leases.among(ids as string[]) : leases.held).catch(ignore);
      }),
      signals.listen(SETTINGS_TOPIC, (queues) => {
        if (queues?.includes(queue) === false) return;
        gate.settings.expire();
        this.#loop.wake(0);
      }),
    ];
    void keepSweeping(queue, {
      ...{ groups: services.groups, settings: gate.settings, signal: this.#stopped.signal, onError: reporter.error },
      periodMs: () => Math.min(leaseMs, pollMs(pollIntervalMs, signals.areHeard)),
      idleMs: leaseMs,
    });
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
    for (const unlisten of this.#unlisten) unlisten();
    await settleWithin(
      stopped.then(() => this.#starting).then(() => Promise.all([this.#endings.idle(), this.#gate.close()])),
      WRITE_DEADLINE_MS,
    );
  }

  #admit(claims: Claimed[], ticket: Ticket): void {
    if (ticket !== '') for (const claim of claims) this.#tickets.set(claim, ticket);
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
      const preparing = this.#gate.prepare(this.#waiting.length);
      if (preparing) await preparing;
      const starting = this.#start(claim);
      if (starting) await starting;
      this.#waiting.shift();
    }
    this.#loop.capacityFreed();
  }

  /** Returns a promise if the next job has to wait. */
  #start(claim: Claimed): Promise<void> | void {
    const { maxAttempts } = this.options;
    if (claim.lost) return void this.#endings.vacate(claim);
    try {
      this.services.jobs.checkVersion(claim.doc);
    } catch (error) {
      this.services.reporter.error(error);
      return void this.#endings.handBack(claim, this.services.leaseMs);
    }
    const ticket = this.#ticketOf(claim);
    if (this.#stopped.signal.aborted || !claim.valid || !this.#gate.honours(ticket))
      return void this.#endings.handBack(claim);
    const { attempt, suspected } = standingOf(claim.doc, maxAttempts);
    if (attempt > maxAttempts) {
      const cause = `Its worker died, stalled or closed during attempt ${attempt - 1}, which was the last.`;
      return void this.#endings.bury(claim, new Error(cause), attempt - 1);
    }
    if (!suspected && attempt < maxAttempts)
      return void (this.#gate.pass(ticket) ? this.#runner.run(claim) : this.#endings.handBack(claim));
    if (suspected && !mayRunWithOthers(claim.doc, maxAttempts)) return this.#startAlone(claim, attempt);
    const forgiven = this.#forgivable(claim, attempt);
    return this.#recordTrial(claim, attempt, suspected ? 0 : 1).then(
      (mayStart) => void (mayStart && this.#runner.run(claim, forgiven)),
    );
  }

  #ticketOf(claim: Claimed): Ticket {
    const ticket = this.#tickets.get(claim);
    return ticket === undefined ? '' : ticket;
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
    await this.#gate.prepare(this.#waiting.length);
    if (isRecorded && !claim.lost && !this.#stopped.signal.aborted) {
      const mayStart = this.#gate.pass(this.#ticketOf(claim));
      if (mayStart) Object.assign(claim.doc, fields);
      else void this.#endings.takeBackTrial(claim);
      return mayStart;
    }
    void this.#endings.requeue(claim, attempt - 1);
    return false;
  }
}
