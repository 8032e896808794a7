import { deferred, type Deferred, ignore, settleWithin } from '../base/async';
import { checkNumber, describe } from '../base/checks';
import { invalid, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { MAX_DELAY_MS } from '../calendar/instant';
import { isBsonError } from '../database/driver-errors';
import { ClaimLoop } from '../leases/claim-loop';
import { type Claim, Leases, type Outcome } from '../leases/leases';
import type { LeaseOptions } from '../leases/options';
import type { Table } from '../leases/table';
import type { Signals } from '../leases/wake-signals';
import { fromStored, MAX_PAYLOAD_BYTES, tooLarge, toStored } from '../payload/encode';
import { DUE_INDEX, dueTopic, type JobDocument, PROGRESS_TOPIC } from './job-document';
import { defaultBackoff } from './options';
import { type JobServices, Run, RunningJob } from './running-job';
import type { JobFailure, JobHandler, WorkOptions } from './types';

const WRITE_DEADLINE_MS = 2000;
const MAX_ERROR_LENGTH = 4000;

export interface WorkerServices extends JobServices, Required<LeaseOptions> {
  jobs: Table<JobDocument>;
  signals: Signals;
  reporter: Reporter;
  retentionMs: number;
  instanceName: string | undefined;
}

/** Runs one queue's jobs in this process. */
export class QueueWorker {
  readonly #leases: Leases<JobDocument>;
  readonly #loop: ClaimLoop<JobDocument>;
  readonly #running = new Map<Claim<JobDocument>, Run>();
  #idle: Deferred<void> | undefined;
  #closing: Promise<void> | undefined;
  /** Jobs that end in the same millisecond with no result share it, and so one statement. */
  #done: { at: number; outcome: Outcome & object } | undefined;
  #progressed: string[] = [];

  constructor(
    private readonly queue: string,
    private readonly handlers: Map<string, JobHandler>,
    private readonly options: Required<WorkOptions>,
    private readonly services: WorkerServices,
  ) {
    const { jobs, signals, leaseMs, pollIntervalMs, instanceName, reporter } = services;
    const { concurrency } = options;
    this.#leases = new Leases(jobs, leaseMs);
    this.#loop = new ClaimLoop(this.#leases, signals, {
      filter: { queue, to: instanceName === undefined ? '' : { $in: ['', instanceName] } },
      index: DUE_INDEX,
      topic: dueTopic(queue),
      pollIntervalMs,
      // The next jobs are claimed while the last ones' results are written, but never further ahead.
      capacity: () => Math.min(concurrency - this.#running.size, 2 * concurrency - this.#leases.load),
      fields: (now) => ({ state: 'running', startedAt: now }),
      context: ignore,
      run: (claims) => {
        for (const claim of claims) void this.#take(claim);
      },
      onError: reporter.error,
    });
  }

  close(timeoutMs: number): Promise<void> {
    return (this.#closing ??= this.#close(timeoutMs));
  }

  async #close(timeoutMs: number): Promise<void> {
    const stopped = this.#loop.stop();
    if (this.#running.size > 0) await settleWithin((this.#idle = deferred()).promise, timeoutMs);
    for (const [claim, run] of this.#running) {
      this.#running.delete(claim);
      run.abort(
        new MongodbEventsError('CLOSED', 'The worker closed before this job was finished, and handed it back.'),
      );
      // Being stopped is no fault of the job, but at most once must stay at most once.
      void this.#handBack(claim, this.options.maxAttempts > 1);
    }
    await settleWithin(
      stopped.then(() => this.#leases.settled()),
      WRITE_DEADLINE_MS,
    );
  }

  async #take(claim: Claim<JobDocument>): Promise<void> {
    const { doc } = claim;
    try {
      this.services.jobs.checkVersion(doc);
    } catch (error) {
      this.services.reporter.error(error);
      return this.#handBack(claim, true, this.#after(this.services.leaseMs));
    }
    if (this.#closing || !claim.valid) return this.#handBack(claim, true);
    if (doc.attempts > this.options.maxAttempts) {
      const cause = `Its worker died, stalled or closed during attempt ${doc.attempts - 1}, which was the last.`;
      return this.#bury(claim, new Error(cause), doc.attempts - 1);
    }

    const run = new Run(doc, this.services);
    this.#running.set(claim, run);
    claim.onLost = () =>
      run.abort(new Error('The lease on this job was lost: it was removed, or this process stalled.'));
    this.#progress(doc._id);
    let result: unknown;
    let error: Error | undefined;
    try {
      result = await this.#handlerOf(doc.topic)(new RunningJob(run, this.services.codec.decode(doc.payload)));
    } catch (thrown) {
      error = toError(thrown ?? 'The handler threw nothing, or asked for a retry.');
    }
    const unstored = run.pending && (await Promise.allSettled(run.pending)).find(({ status }) => status === 'rejected');
    if (unstored) error ??= toError((unstored as PromiseRejectedResult).reason);
    if (run.retryAt !== undefined) error ??= new Error('The handler asked for a retry.');

    claim.onLost = undefined;
    if (!this.#running.delete(claim)) return;
    this.#loop.capacityFreed();
    if (this.#running.size === 0) this.#idle?.resolve();
    if (claim.lost) return;
    const followUps = run.pending && !unstored ? { followUps: run.followUpCounts() } : {};
    return error ? this.#fail(claim, error, run.retryAt, followUps) : this.#finish(claim, result);
  }

  #handlerOf(topic: string): JobHandler {
    const handler = this.handlers.get(topic) ?? this.handlers.get('*');
    if (handler) return handler;
    const error = invalid(
      `The queue ${describe(this.queue)} has no handler for the topic ${describe(topic)}. Add one, or a '*' handler.`,
    );
    this.services.reporter.error(error);
    throw error;
  }

  async #finish(claim: Claim<JobDocument>, result: unknown): Promise<void> {
    const at = this.#after(0).getTime();
    if (this.#done?.at !== at) {
      const $set = { state: 'done', finishedAt: new Date(at), expiresAt: new Date(at + this.services.retentionMs) };
      this.#done = { at, outcome: { $set, $unset: { due: true, error: true } } };
    }
    let { outcome } = this.#done;
    try {
      if (result !== undefined) {
        const encoded = this.services.codec.encode(result, 'result');
        if (encoded.bytes + fromStored(claim.doc.payload).bytes > MAX_PAYLOAD_BYTES)
          throw tooLarge('result, with the payload,', '15 MiB');
        outcome = { ...outcome, $set: { ...outcome.$set, result: toStored(encoded) } };
      }
    } catch (error) {
      // The work is done. Another attempt would do it again, and end the same way.
      return this.#bury(claim, toError(error), claim.doc.attempts);
    }
    await this.#settle(claim, outcome);
  }

  async #fail(claim: Claim<JobDocument>, error: Error, retryAt: number | undefined, fields: object): Promise<void> {
    const { attempts } = claim.doc;
    if (attempts >= this.options.maxAttempts) return this.#bury(claim, error, attempts, fields);
    const due = retryAt === undefined ? this.#after(this.#backoff(attempts)) : new Date(retryAt);
    await this.#settle(claim, { $set: { ...fields, state: 'waiting', due, runAt: due, error: textOf(error) } }, due);
    this.#announce(claim.doc, { attempt: attempts, error, dead: false });
  }

  async #bury(claim: Claim<JobDocument>, error: Error, attempts: number, fields: object = {}): Promise<void> {
    const $set = { ...fields, state: 'dead', attempts, finishedAt: this.#after(0), error: textOf(error) };
    await this.#settle(claim, { $set, $unset: { due: true } });
    this.#announce(claim.doc, { attempt: attempts, error, dead: true });
  }

  #handBack(claim: Claim<JobDocument>, refund: boolean, due = claim.doc.runAt): Promise<void> {
    return this.#settle(claim, { $set: { state: 'waiting', due }, $inc: { attempts: refund ? -1 : 0 } }, due);
  }

  async #settle(claim: Claim<JobDocument>, outcome: Outcome, due?: Date): Promise<void> {
    try {
      await this.#leases.settle([{ claim, outcome }]);
      if (due) this.services.signals.sendDue(dueTopic(this.queue), due.getTime());
      else this.#progress(claim.doc._id);
    } catch (error) {
      if (isBsonError(error)) await this.#bury(claim, toError(error), claim.doc.attempts);
      else if (!this.#closing) this.services.reporter.error(error);
    }
    this.#loop.capacityFreed();
  }

  #progress(id: string): void {
    if (this.#progressed.push(id) > 1) return;
    queueMicrotask(() => this.services.signals.send(PROGRESS_TOPIC, this.#progressed.splice(0)));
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

function textOf({ message, name }: Error): string {
  return (message || String(name)).slice(0, MAX_ERROR_LENGTH);
}
