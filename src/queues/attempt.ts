import { deferred } from '../base/async';
import { detach } from '../base/async-context';
import { describe } from '../base/checks';
import { invalid, MongodbEventsError, toError } from '../base/errors';
import type { Timer } from '../base/time';
import type { Observation, Operation } from '../bus/observer';
import type { FollowUps } from './follow-ups';
import type { Claimed, JobDocument } from './job-document';
import { RunningJob } from './running-job';
import type { WorkerContext } from './worker';

/** How long a handler has to stop at most, before the next job of its group or its own retry may run beside it. */
export const MAX_GRACE_MS = 5000;
/** How long it has after a short timeout. */
const MIN_GRACE_MS = 1000;

/** `isFinal` says that the handler gave up. */
export interface Failure extends Pick<JobDocument, 'followUps'> {
  error: Error;
  isFinal: boolean;
  retryAt?: number | undefined;
}

/** How an attempt has ended. */
export type Outcome =
  | { type: 'done'; result: unknown }
  | ({ type: 'failed' } & Failure)
  | { type: 'postponed'; until: number; followUps: JobDocument['followUps'] }
  /** The handler was told to stop, which is no fault of the job. */
  | { type: 'interrupted'; hadResult: boolean }
  /** The job is no longer ours. The handler has `stopped` when it returns, or when it has had its time. */
  | { type: 'lost'; stopped: Promise<void>; hadResult: Promise<boolean> };

/** One call of a handler. It ends when the handler does, or earlier: JavaScript cannot stop a handler, only leave it. */
export class Attempt {
  /** Resolves when the job no longer takes up a slot. */
  readonly outcome: Promise<Outcome>;
  /** By `time.now()`. */
  readonly startedAt: number;
  /** The handler sets these four, through its `RunningJob`. */
  retryAt: number | undefined;
  postponedUntil: number | undefined;
  gaveUp: Error | undefined;
  followUps: FollowUps | undefined;
  readonly #observation: Observation | undefined;
  /** Missing once the attempt has ended. */
  #resolve: ((outcome: Outcome) => void) | undefined;
  /** Made on demand, since it costs more than the rest of an empty job. */
  #controller: AbortController | undefined;
  #aborted: Error | undefined;
  #timedOut: Error | undefined;
  #timer: Timer | undefined;
  #afterLoss: ((hadResult: boolean) => void) | undefined;

  constructor(
    readonly claim: Claimed,
    readonly worker: WorkerContext,
  ) {
    const { time, bus } = worker.context;
    const { timeoutMs } = worker.options;
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
    this.startedAt = time.now();
    this.#observation = bus.observer?.start(processing(claim.doc));
    claim.onLapsed = () =>
      this.#abort(new Error('The lease on this job has run out, since the database does not answer.'));
    claim.onLost = () => this.#lose();
    if (timeoutMs < Infinity) this.#timer = time.setTimeout(() => this.#timeOut(), timeoutMs);
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#aborted) this.#controller.abort(this.#aborted);
    return this.#controller.signal;
  }

  async run(): Promise<void> {
    const { context, options, inContext, leases } = this.worker;
    const observation = this.#observation;
    let result: unknown;
    let error: Error | undefined;
    try {
      result = await inContext(() => (observation ? observation.run(async () => this.#call()) : this.#call()));
    } catch (thrown) {
      error = toError(thrown ?? 'The handler threw nothing, or asked for a retry.');
    }
    context.time.clearTimeout(this.#timer);
    // A handler that blocks keeps timers from firing, and the handlers that resume next may block too.
    if (options.timeoutMs < Infinity && context.time.now() - this.startedAt > options.timeoutMs)
      this.#timedOut ??= this.#timeoutError();
    void leases.heartbeat.renewIfDue();
    const published = this.followUps && (await this.followUps.settle());
    const followUps = published?.counts;
    const { gaveUp, retryAt, postponedUntil: until } = this;
    error = gaveUp ?? this.#timedOut ?? error ?? published?.unhandled;
    if (retryAt !== undefined) error ??= new Error('The handler asked for a retry.');

    this.#afterLoss?.(!error);
    // A handler that has never looked at its signal cannot have left its work half done because of it.
    if (this.#aborted && this.#controller && !this.#timedOut && !gaveUp)
      this.#end({ type: 'interrupted', hadResult: !error }, error ?? this.#aborted);
    else if (error) this.#end({ type: 'failed', error, isFinal: !!gaveUp, retryAt, followUps }, error);
    else if (until !== undefined) this.#end({ type: 'postponed', until, followUps });
    else this.#end({ type: 'done', result });
  }

  reportProgress(value: unknown): void {
    if (this.#resolve && !this.#timedOut) detach(() => this.worker.progress.report(this.claim, value));
  }

  /** Gives up on a handler that is still running when its worker closes. */
  interrupt(): void {
    const reason = new MongodbEventsError(
      'CLOSED',
      'The worker closed before this job was finished, and handed it back.',
    );
    if (this.gaveUp ?? this.#timedOut) this.#abandon();
    else this.#end({ type: 'interrupted', hadResult: false }, reason);
    this.#abort(reason);
  }

  #abort(reason: Error): void {
    this.#aborted ??= reason;
    this.#controller?.abort(reason);
  }

  #end(outcome: Outcome, error?: Error): void {
    if (!this.#resolve) return;
    this.#resolve(outcome);
    this.#resolve = this.claim.onLapsed = this.claim.onLost = undefined;
    this.worker.context.time.clearTimeout(this.#timer);
    this.#observation?.end(error);
  }

  #abandon(): void {
    const error = (this.gaveUp ?? this.#timedOut)!;
    this.#end({ type: 'failed', error, isFinal: !!this.gaveUp }, error);
  }

  #lose(): void {
    const error = new Error('The lease on this job was lost: it was cancelled or removed, or this process stalled.');
    const [stopped, hadResult] = [deferred(), deferred<boolean>()];
    this.#abort(error);
    this.#end({ type: 'lost', stopped: stopped.promise, hadResult: hadResult.promise }, error);
    this.#timer = this.worker.context.time.setTimeout(stopped.resolve, MAX_GRACE_MS).unref();
    this.#afterLoss = (hasResult) => (stopped.resolve(), hadResult.resolve(hasResult));
  }

  #timeOut(): void {
    const { context, options, queue } = this.worker;
    const graceMs = Math.min(MAX_GRACE_MS, Math.max(MIN_GRACE_MS, options.timeoutMs));
    this.#timer = context.time.setTimeout(() => {
      context.warn(
        `A handler of the queue ${describe(queue)} has not stopped after its timeout, and may run on beside its retry. ` +
          'Pass job.signal to what it awaits.',
      );
      this.#abandon();
    }, graceMs);
    this.#abort((this.#timedOut = this.#timeoutError()));
  }

  #timeoutError(): Error {
    const message = `The handler took longer than ${this.worker.options.timeoutMs} ms. Make it quicker, or raise the worker's timeoutMs.`;
    return new MongodbEventsError('TIMEOUT', message);
  }

  #call(): unknown {
    const { handlers, context, options } = this.worker;
    const job = this.claim.doc;
    const handler = handlers.get(job.topic) ?? handlers.get('*');
    if (!handler) {
      const error = invalid(
        `The queue ${describe(job.queue)} has no handler for the topic ${describe(job.topic)}. Add one, or a '*' handler.`,
      );
      context.reporter.error(error);
      throw error;
    }
    const result = handler(new RunningJob(this, context.bus.codec.decode(job.payload)));
    const { timeoutMs } = options;
    return context.time.track?.({ kind: 'job', job, timeoutMs, isAborted: () => !!this.#aborted }, result) ?? result;
  }
}

function processing({ _id: id, queue, topic, attempts, group, schedule, trace }: JobDocument): Operation {
  const job = { id, queue, attempt: attempts };
  return { name: 'process', target: 'queues', topic, cause: { trace }, job, group, scheduleKey: schedule?.key };
}
