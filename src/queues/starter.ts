import { ignore, settleWithin } from '../base/async';
import { Fifo } from '../base/fifo';
import type { Reporter } from '../base/reporter';
import type { Time } from '../base/time';
import type { Leases } from '../leases/leases';
import type { Table } from '../leases/table';
import { onTrial, trialMs } from '../leases/trials';
import { mayRunWithOthers, standingOf } from './attempt-count';
import type { Endings } from './endings';
import type { Gate, Ticket } from './flow/gate';
import type { Claimed, JobDocument } from './job-document';
import type { Pace } from './pace';
import type { Runner } from './runner';

export interface StarterParts {
  services: { jobs: Table<JobDocument>; reporter: Reporter; leaseMs: number; time: Time };
  leases: Leases<JobDocument>;
  gate: Gate;
  runner: Runner;
  endings: Endings;
  pace: Pace;
  maxAttempts: number;
  /** Aborts when the worker closes. */
  signal: AbortSignal;
  onDrained(): void;
}

/** Starts the jobs that have a slot, in order: at once, after a record of the start, on trial, or not at all. */
export class Starter {
  isOnTrial = false;
  readonly #waiting = new Fifo<Claimed>();
  /** Suspected jobs that came back with others, so that the crash may have been before their start. */
  readonly #inCompany = new WeakSet<Claimed>();
  /** Left out for the usual, empty one. */
  readonly #tickets = new WeakMap<Claimed, Ticket>();
  #starting: Promise<void> | undefined;

  constructor(private readonly parts: StarterParts) {}

  get length(): number {
    return this.#waiting.length;
  }

  async idle(): Promise<void> {
    await this.#starting;
  }

  /** Notes how a batch was claimed, and gives it in the order in which it is to start. */
  admit(claims: Claimed[], ticket: Ticket): Claimed[] {
    if (ticket !== '') for (const claim of claims) this.#tickets.set(claim, ticket);
    const suspects = claims.filter(({ doc }) => doc.claims! > 1);
    if (suspects.length <= 1) return claims;
    for (const claim of suspects) this.#inCompany.add(claim);
    // Those that a trial has not incriminated yet get theirs before the next crash.
    return claims.sort((a, b) => (a.doc.trial?.count ?? 0) - (b.doc.trial?.count ?? 0));
  }

  add(claims: Claimed[]): void {
    const isStarting = this.#waiting.length > 0;
    for (const claim of claims) this.#waiting.push(claim);
    if (!isStarting) this.#starting = this.#startWaiting();
  }

  async #startWaiting(): Promise<void> {
    const { leases, gate } = this.parts;
    for (let claim = this.#waiting.peek(); claim; claim = this.#waiting.peek()) {
      // Handlers that block keep the timer from renewing.
      const renewing = leases.renewal.renewIfDue();
      if (renewing) await renewing;
      if (!claim.valid && !claim.lost) await leases.confirm([claim]).catch(ignore);
      const preparing = gate.prepare(this.#waiting.length);
      if (preparing) await preparing;
      const starting = this.#start(claim);
      if (starting) await starting;
      this.#waiting.shift();
    }
    this.parts.onDrained();
  }

  /** Returns a promise if the next job has to wait. */
  #start(claim: Claimed): Promise<void> | void {
    const { pace, maxAttempts, endings, services, signal, gate, runner } = this.parts;
    if (claim.lost) return void endings.vacate(claim);
    try {
      services.jobs.checkVersion(claim.doc);
    } catch (error) {
      services.reporter.error(error);
      return void endings.handBack(claim, services.leaseMs);
    }
    const ticket = this.#ticketOf(claim);
    if (signal.aborted || !claim.valid || !gate.honours(ticket)) return void endings.handBack(claim);
    const { attempt, suspected } = standingOf(claim.doc, maxAttempts);
    if (attempt > maxAttempts) {
      const cause = `Its worker died, stalled or closed during attempt ${attempt - 1}, which was the last.`;
      return void endings.bury(claim, new Error(cause), attempt - 1);
    }
    if (!suspected && attempt < maxAttempts)
      return void (gate.pass(ticket) ? runner.run(claim) : endings.handBack(claim));
    pace.reset();
    if (suspected && !mayRunWithOthers(claim.doc, maxAttempts)) return this.#startAlone(claim, attempt);
    const forgiven = this.#forgivable(claim, attempt);
    return this.#recordTrial(claim, attempt, suspected ? 0 : 1).then(
      (mayStart) => void (mayStart && runner.run(claim, forgiven)),
    );
  }

  #ticketOf(claim: Claimed): Ticket {
    const ticket = this.#tickets.get(claim);
    return ticket === undefined ? '' : ticket;
  }

  /** The attempts that ended in crashes which nothing ties to this job. */
  #forgivable(claim: Claimed, attempt: number): number {
    const { trial, ahead, claims = 1 } = claim.doc;
    if (!(this.#inCompany.has(claim) || (ahead && claims > 1)) || trial?.count) return 0;
    return Math.min(attempt - 1, trial ? 2 : 1);
  }

  /** No other job of this worker starts meanwhile, and no other suspected work of this process. */
  async #startAlone(claim: Claimed, attempt: number): Promise<void> {
    const { signal, maxAttempts, runner, endings, services } = this.parts;
    const trials = claim.doc.trial?.count ?? 0;
    const ms = trialMs(attempt === maxAttempts ? Math.max(1, trials) : trials);
    const forgiven = this.#forgivable(claim, attempt);
    let recording: Promise<boolean> | undefined;
    this.isOnTrial = true;
    // A job that has run for as long as a trial lasts is taken to be harmless.
    const leftMs = runner.lastStartedAt + ms - services.time.now();
    if (leftMs > 0) await settleWithin(runner.idle(), leftMs, signal);
    await onTrial(ms, signal, async () => {
      if (await (recording = this.#recordTrial(claim, attempt, trials + 1))) await runner.run(claim, forgiven);
    });
    // Closing ends the wait for a trial, but has to wait until its record is taken back.
    if (recording) await recording;
    else void endings.handBack(claim);
    this.isOnTrial = false;
  }

  /** Resolves with whether the job may start. By then the results of earlier jobs are safe from a crash of this one. */
  async #recordTrial(claim: Claimed, attempt: number, count: number): Promise<boolean> {
    const { leases, signal, services, gate, endings } = this.parts;
    const trial = { attempt, count };
    const fields = { attempts: attempt, claims: 1, trial };
    const recording = leases.amend(claim, { $set: fields }).catch((error: unknown) => {
      if (!signal.aborted) services.reporter.error(error);
      return false;
    });
    const [isRecorded] = await Promise.all([recording, leases.settled()]);
    await gate.prepare(this.#waiting.length);
    if (isRecorded && !claim.lost && !signal.aborted) {
      const mayStart = gate.pass(this.#ticketOf(claim));
      if (mayStart) Object.assign(claim.doc, fields);
      else void endings.takeBackTrial(claim);
      return mayStart;
    }
    void endings.requeue(claim, attempt - 1);
    return false;
  }
}
