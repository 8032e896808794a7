import { ignore } from '../base/async';
import { checkNumber } from '../base/checks';
import { performance } from '../base/timers';
import { MAX_DELAY_MS } from '../calendar/instant';
import { isBsonError } from '../database/driver-errors';
import { unclaimed, type Update } from '../leases/claim';
import type { Leases } from '../leases/leases';
import type { Signals } from '../leases/wake-signals';
import { DoneOutcomes, type DoneServices } from './done-outcomes';
import { failureFields, MAX_FAILURES_BYTES } from './failures';
import { type Held, vacancies, type Vacancies } from './flow/cancellation';
import type { Groups } from './flow/groups';
import { type Claimed, dueTopic, type JobDocument, PROGRESS_TOPIC } from './job-document';
import { defaultBackoff } from './options';
import { MAX_PROGRESS_BYTES, ProgressWriter } from './progress';
import { Tally } from './tally';
import type { JobFailure, WorkOptions } from './types';

export const TAKEN =
  'it was removed, or another worker took it when its lease ran out. If handlers block for long, raise leaseMs';

export interface EndingServices extends DoneServices {
  signals: Signals;
  groups: Groups;
}

export interface Failure {
  error: Error;
  retryAt?: number | undefined;
  /** More to store with it. */
  fields?: object;
  /** How many of its earlier attempts turn out not to count. */
  forgiven: number;
}

/** Stores how a worker's jobs end, and says so. No promise of it rejects. */
export class Endings {
  /** While the worker closes, a database that is away is not reported. */
  quiet = false;
  readonly progress: ProgressWriter;
  readonly #done: DoneOutcomes;
  readonly #progressed: string[] = [];
  readonly #vacancies: Vacancies;
  readonly #nextInGroup = new WeakMap<Claimed, string>();
  readonly #unfinished = new Tally();

  constructor(
    private readonly leases: Leases<JobDocument>,
    private readonly options: Required<WorkOptions>,
    private readonly services: EndingServices,
    private readonly onSettled: () => void,
  ) {
    this.progress = new ProgressWriter(services, (error) => this.#report(error));
    this.#done = new DoneOutcomes(services);
    this.#vacancies = vacancies(services.jobs);
  }

  /** Resolves when every ending so far is written, and its group has moved on. */
  async idle(): Promise<void> {
    await this.#unfinished.idle();
    await this.services.groups.idle();
  }

  /** Notes which job of its group is likely to follow. */
  expectNext(claim: Claimed, id: string): void {
    this.#nextInGroup.set(claim, id);
  }

  async finish(claim: Claimed, result: unknown, tookMs: number): Promise<void> {
    const { outcome, bytes } = this.#done.of(claim.doc, result, tookMs);
    const isSure = await this.#settle(claim, outcome, undefined, bytes);
    // While its lease lasts, only a removal can have come between.
    if (!isSure && performance.now() >= claim.validUntil) await this.#checkStored(claim);
  }

  async fail(claim: Claimed, { error, retryAt, fields, forgiven }: Failure): Promise<void> {
    const attempt = claim.doc.attempts;
    const attempts = attempt - forgiven;
    if (attempts >= this.options.maxAttempts) return this.bury(claim, error, attempts, fields);
    const due = retryAt === undefined ? this.#after(this.#backoff(attempts)) : new Date(retryAt);
    await this.#settle(
      claim,
      {
        $set: {
          ...fields,
          state: 'waiting',
          attempts,
          due,
          runAt: due,
          ...failureFields(claim.doc, error, attempt, this.#after(0)),
        },
      },
      due,
    );
    this.#announce(claim.doc, { attempt, error, dead: false });
  }

  async bury(claim: Claimed, error: Error, attempts: number, fields: object = {}): Promise<void> {
    const finishedAt = this.#after(0);
    const $set = {
      ...fields,
      state: 'dead',
      attempts,
      finishedAt,
      ...failureFields(claim.doc, error, attempts, finishedAt),
    };
    await this.#settle(claim, { $set, $unset: { due: true, front: true, cancelled: true } });
    this.#announce(claim.doc, { attempt: attempts, error, dead: true });
  }

  /** For a job whose handler was not started. */
  async handBack(claim: Claimed, delayMs?: number): Promise<void> {
    const due = delayMs === undefined ? claim.doc.runAt : this.#after(delayMs);
    const $unset = { ...(claim.doc.attempts === 1 && { startedAt: true }) };
    await this.#settle(claim, { ...unclaimed({ state: 'waiting', due }), $unset }, due);
  }

  /** As `handBack`, once a trial has been recorded over the claim's own counts. */
  async takeBackTrial(claim: Claimed): Promise<void> {
    const { attempts, claims = 1, trial, runAt: due } = claim.doc;
    const $set = { state: 'waiting', due, attempts: attempts - 1, trial };
    await this.#settle(claim, { $set, $inc: { claims: claims - 2 }, $unset: { trial: trial ? undefined : true } }, due);
  }

  /** For a job that was not started, since another of its group goes first. */
  async putBehind(claim: Claimed): Promise<void> {
    const $unset = { due: true, front: true, startedAt: true };
    await this.#settle(claim, { ...unclaimed({ state: 'waiting', behind: claim.doc.turn }), $unset });
  }

  /** For a job that is no longer ours, once its handler does not run. Resolves with whether it was cancelled. */
  async vacate(claim: Held): Promise<boolean> {
    this.#unfinished.begin();
    const freed = await this.#vacancies.add(claim).catch(ignore);
    if (freed?.group !== undefined) void this.services.groups.advance({ queue: freed.queue, group: freed.group });
    this.#finished();
    return freed !== undefined;
  }

  /** Makes it wait as before, with this many attempts made. */
  async requeue(claim: Claimed, attempts: number): Promise<void> {
    const due = claim.doc.runAt;
    await this.#settle(claim, { $set: { state: 'waiting', due, attempts } }, due);
  }

  /** For one whose handler was told to stop. That is no fault of the job, but at most once must stay at most once. */
  async interrupt(claim: Claimed): Promise<void> {
    await this.requeue(claim, claim.doc.attempts - (this.options.maxAttempts > 1 ? 1 : 0));
  }

  /** Tells those who wait for the job that it has changed. */
  progressed(id: string): void {
    if (this.#progressed.push(id) > 1) return;
    void Promise.resolve().then(() => this.services.signals.send(PROGRESS_TOPIC, this.#progressed.splice(0)));
  }

  discarded({ _id, queue }: JobDocument, cause: string): void {
    this.services.reporter.warn(
      `The result of job ${_id} in the queue ${JSON.stringify(queue)} was discarded: ${cause}.`,
    );
  }

  /** Resolves with false if the outcome may not have been written, and nothing has been reported. */
  async #settle(claim: Claimed, ending: Update, due?: Date, bytes = 0): Promise<boolean> {
    const { _id, queue, group, ahead, claims } = claim.doc;
    const progress = this.progress.last(claim);
    let outcome = progress ? { ...ending, $set: { ...ending.$set, ...progress } } : ending;
    const keepsCrash = ending.$inc?.claims !== undefined && claims! > 1;
    if (ahead && !keepsCrash && !ending.$unset?.ahead) outcome = { ...outcome, $unset: { ...ending.$unset, ahead } };
    if (progress) bytes += MAX_PROGRESS_BYTES;
    if (ending.$set?.failures) bytes += MAX_FAILURES_BYTES;
    this.#unfinished.begin();
    try {
      const isSure = await this.leases.settle([{ claim, outcome, bytes }]);
      this.progressed(_id);
      if (due) this.services.signals.sendDue(dueTopic(queue), due.getTime());
      if (!isSure && (await this.vacate(claim))) return true;
      if (!due && group !== undefined)
        void this.services.groups.advance({ queue, group, next: this.#nextInGroup.get(claim) });
      return isSure;
    } catch (error) {
      if (isBsonError(error) && ending.$set?.result)
        return await this.#settle(claim, this.#done.withoutResult(claim.doc, ending, error));
      this.#report(error);
      return true;
    } finally {
      this.#finished();
    }
  }

  #finished(): void {
    this.onSettled();
    this.#unfinished.end();
  }

  async #checkStored({ doc }: Claimed): Promise<void> {
    const ours = { _id: doc._id, state: 'done', attempts: doc.attempts } as const;
    await this.services.jobs
      .retry((jobs) => jobs.findOne(ours, { projection: { _id: 1 } }))
      .then(
        (stored) => stored ?? this.discarded(doc, TAKEN),
        (error: unknown) => this.#report(error),
      );
  }

  #report(error: unknown): void {
    if (!this.quiet) this.services.reporter.error(error);
  }

  #announce({ _id: id, queue, topic }: JobDocument, failure: Pick<JobFailure, 'attempt' | 'error' | 'dead'>): void {
    this.services.reporter.emit('failed', { id, queue, topic, ...failure });
  }

  #backoff(attempt: number): number {
    try {
      return checkNumber('The result of backoff', this.options.backoff(attempt), 0, MAX_DELAY_MS);
    } catch (error) {
      this.services.reporter.error(error);
      return defaultBackoff(attempt);
    }
  }

  #after(delayMs: number): Date {
    return new Date(this.services.jobs.database.clock.after(delayMs));
  }
}
