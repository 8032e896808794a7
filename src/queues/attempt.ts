import { detach } from '../base/async-context';
import { deferred } from '../base/async';
import { describe } from '../base/checks';
import { invalid, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import type { Timer } from '../base/time';
import type { Observation, Operation } from '../bus/observer';
import type { Claimed, JobDocument } from './job-document';
import { HandlerState, type JobServices, RunningJob } from './running-job';
import type { JobHandler } from './types';

/** How long a handler has to stop at most, before the next job of its group or its own retry may run beside it. */
export const MAX_GRACE_MS = 5000;
/** How long it has after a short timeout. */
const MIN_GRACE_MS = 1000;

/** How an attempt has ended. */
export type Outcome =
  | { type: 'done'; result: unknown; tookMs: number }
  /** `isFinal` says that the handler gave up. */
  | {
      type: 'failed';
      error: Error;
      isFinal: boolean;
      retryAt?: number | undefined;
      followUps?: JobDocument['followUps'];
    }
  | { type: 'postponed'; until: number; followUps: JobDocument['followUps'] }
  /** The handler was told to stop, which is no fault of the job. */
  | { type: 'interrupted'; hadResult: boolean }
  /** The job is no longer ours. The handler has `stopped` when it returns, or when it has had its time. */
  | { type: 'lost'; stopped: Promise<void>; hadResult: Promise<boolean> };

export interface AttemptOptions {
  handlers: Map<string, JobHandler>;
  services: JobServices & { reporter: Reporter };
  timeoutMs: number;
  onProgress(claim: Claimed, value: unknown): void;
  /** Is called in the tick in which a handler's promise settles. */
  onReturned(): void;
}

/** One call of a handler. It ends when the handler does, or earlier: JavaScript cannot stop a handler, only leave it. */
export class Attempt {
  /** Resolves when the job no longer takes up a slot. */
  readonly outcome: Promise<Outcome>;
  /** By `time.now()`. */
  readonly startedAt: number;
  readonly #state: HandlerState;
  readonly #observation: Observation | undefined;
  /** Missing once the attempt has ended. */
  #resolve: ((outcome: Outcome) => void) | undefined;
  #timedOut: Error | undefined;
  #timer: Timer | undefined;
  #afterLoss: ((hadResult: boolean) => void) | undefined;

  constructor(
    private readonly claim: Claimed,
    private readonly options: AttemptOptions,
  ) {
    const { services, timeoutMs } = options;
    this.outcome = new Promise((resolve) => (this.#resolve = resolve));
    this.startedAt = services.time.now();
    this.#state = new HandlerState(claim.doc, services, (value) => {
      if (this.#resolve && !this.#timedOut) detach(() => options.onProgress(claim, value));
    });
    this.#observation = services.observable.observer?.start(processing(claim.doc));
    claim.onLapsed = () =>
      this.#state.abort(new Error('The lease on this job has run out, since the database does not answer.'));
    claim.onLost = () => this.#lose();
    if (timeoutMs < Infinity) this.#timer = services.time.setTimeout(() => this.#timeOut(), timeoutMs);
  }

  async run(): Promise<void> {
    const { services, timeoutMs } = this.options;
    const [state, observation] = [this.#state, this.#observation];
    let result: unknown;
    let error: Error | undefined;
    try {
      result = await services.inContext(() => (observation ? observation.run(async () => this.#call()) : this.#call()));
    } catch (thrown) {
      error = toError(thrown ?? 'The handler threw nothing, or asked for a retry.');
    }
    services.time.clearTimeout(this.#timer);
    // A handler that blocks keeps the timer from firing.
    if (timeoutMs < Infinity && services.time.now() - this.startedAt > timeoutMs)
      this.#timedOut ??= this.#timeoutError();
    this.options.onReturned();
    const { unheard, followUps } = state.hasFollowUps ? await state.settleFollowUps() : NO_FOLLOW_UPS;
    const { gaveUp, retryAt, postponedUntil: until } = state;
    error = gaveUp ?? this.#timedOut ?? error ?? unheard;
    if (retryAt !== undefined) error ??= new Error('The handler asked for a retry.');

    this.#afterLoss?.(!error);
    if (state.mayHaveStopped && !this.#timedOut && !gaveUp)
      this.#end({ type: 'interrupted', hadResult: !error }, error ?? toError(state.signal.reason));
    else if (error) this.#end({ type: 'failed', error, isFinal: !!gaveUp, retryAt, followUps }, error);
    else if (until !== undefined) this.#end({ type: 'postponed', until, followUps }, undefined);
    else this.#end({ type: 'done', result, tookMs: services.time.now() - this.startedAt }, undefined);
  }

  /** Gives up on a handler that is still running when its worker closes. */
  interrupt(): void {
    const reason = new MongodbEventsError(
      'CLOSED',
      'The worker closed before this job was finished, and handed it back.',
    );
    if (this.#state.gaveUp ?? this.#timedOut) this.#abandon();
    else this.#end({ type: 'interrupted', hadResult: false }, reason);
    this.#state.abort(reason);
  }

  #end(outcome: Outcome, error: Error | undefined): void {
    if (!this.#resolve) return;
    this.#resolve(outcome);
    this.#resolve = this.claim.onLapsed = this.claim.onLost = undefined;
    this.options.services.time.clearTimeout(this.#timer);
    this.#observation?.end(error);
  }

  #abandon(): void {
    const { gaveUp } = this.#state;
    const error = (gaveUp ?? this.#timedOut)!;
    this.#end({ type: 'failed', error, isFinal: !!gaveUp }, error);
  }

  #lose(): void {
    const error = new Error('The lease on this job was lost: it was cancelled or removed, or this process stalled.');
    const [stopped, hadResult] = [deferred(), deferred<boolean>()];
    this.#state.abort(error);
    this.#end({ type: 'lost', stopped: stopped.promise, hadResult: hadResult.promise }, error);
    this.#timer = this.options.services.time.setTimeout(stopped.resolve, MAX_GRACE_MS).unref();
    this.#afterLoss = (hasResult) => (stopped.resolve(), hadResult.resolve(hasResult));
  }

  #timeOut(): void {
    const { services, timeoutMs } = this.options;
    const giveUpOnHandler = (): void => {
      services.reporter.warn(
        `A handler of the queue ${describe(this.claim.doc.queue)} has not stopped after its timeout, and may run on beside ` +
          'its retry. Pass job.signal to what it awaits.',
      );
      this.#abandon();
    };
    this.#timer = services.time.setTimeout(giveUpOnHandler, Math.min(MAX_GRACE_MS, Math.max(MIN_GRACE_MS, timeoutMs)));
    this.#state.abort((this.#timedOut = this.#timeoutError()));
  }

  #timeoutError(): Error {
    const message = `The handler took longer than ${this.options.timeoutMs} ms. Make it quicker, or raise the worker's timeoutMs.`;
    return new MongodbEventsError('TIMEOUT', message);
  }

  #call(): unknown {
    const { handlers, services, timeoutMs } = this.options;
    const job = this.claim.doc;
    const handler = handlers.get(job.topic) ?? handlers.get('*');
    if (!handler) {
      const error = invalid(
        `The queue ${describe(job.queue)} has no handler for the topic ${describe(job.topic)}. Add one, or a '*' handler.`,
      );
      services.reporter.error(error);
      throw error;
    }
    const result = handler(new RunningJob(this.#state, services.codec.decode(job.payload)));
    return (
      services.time.track?.({ kind: 'job', job, timeoutMs, isAborted: () => this.#state.isAborted }, result) ?? result
    );
  }
}

const NO_FOLLOW_UPS = { unheard: undefined, followUps: undefined };

function processing({ _id: id, queue, topic, attempts, group, schedule, trace }: JobDocument): Operation {
  const job = { id, queue, attempt: attempts };
  return { name: 'process', target: 'queues', topic, cause: { trace }, job, group, scheduleKey: schedule?.key };
}
