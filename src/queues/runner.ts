import { detach } from '../base/async-context';
import { describe } from '../base/checks';
import { invalid, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import type { Operation } from '../bus/observer';
import type { Renewal } from '../leases/renewal';
import { type Endings, type Failure, TAKEN } from './endings';
import { MAX_GRACE_MS } from './flow/cancellation';
import type { Claimed, JobDocument } from './job-document';
import type { Pace } from './pace';
import { type JobServices, Run, RunningJob } from './running-job';
import { Tally } from './tally';
import type { JobHandler } from './types';

/** How long a handler has to stop after a short timeout. */
const MIN_GRACE_MS = 1000;

export interface RunnerParts {
  handlers: Map<string, JobHandler>;
  services: JobServices & { reporter: Reporter };
  endings: Endings;
  renewal: Renewal;
  pace: Pace;
  timeoutMs: number;
  onSlotFreed(): void;
}

/** Calls a worker's handlers, and sees to what becomes of their jobs. */
export class Runner {
  readonly #running = new Map<Claimed, Run>();
  readonly #tally = new Tally();

  constructor(private readonly parts: RunnerParts) {}

  get size(): number {
    return this.#running.size;
  }

  /** When the latest of the running jobs was started, by `time.now()`. */
  get lastStartedAt(): number {
    return [...this.#running.values()].at(-1)?.startedAt ?? -Infinity;
  }

  idle(): Promise<void> {
    return this.#tally.idle();
  }

  /** Resolves when the outcome is stored. A failure takes back `forgiven` earlier attempts. */
  async run(claim: Claimed, forgiven = 0): Promise<void> {
    const { services, endings, renewal, pace, timeoutMs } = this.parts;
    const { doc } = claim;
    const run: Run = new Run(doc, services, (value) => {
      if (this.#running.has(claim) && !run.timedOut) detach(() => endings.progress.report(claim, value));
    });
    const observation = (run.observation = services.observable.observer?.start(processing(doc)));
    this.#running.set(claim, run);
    this.#tally.begin();
    claim.onLapsed = () =>
      run.abort(new Error('The lease on this job has run out, since the database does not answer.'));
    claim.onLost = () => {
      const error = new Error('The lease on this job was lost: it was cancelled or removed, or this process stalled.');
      run.abort(error);
      observation?.end(error);
      this.#free(claim);
      run.timer = services.time.setTimeout(() => void endings.vacate(claim), MAX_GRACE_MS).unref();
    };
    if (timeoutMs < Infinity)
      run.timer = services.time.setTimeout(() => this.#timeOut(claim, run, forgiven), timeoutMs);
    endings.progressed(doc._id);
    let result: unknown;
    let error: Error | undefined;
    try {
      result = await services.inContext(() =>
        observation ? observation.run(async () => this.#call(run)) : this.#call(run),
      );
    } catch (thrown) {
      error = toError(thrown ?? 'The handler threw nothing, or asked for a retry.');
    }
    services.time.clearTimeout(run.timer);
    // A handler that blocks keeps the timer from firing.
    if (timeoutMs < Infinity && services.time.now() - run.startedAt > timeoutMs) run.timedOut ??= this.#timeoutError();
    // The handlers that resume next may block too, before any timer can fire.
    void renewal.renewIfDue();
    const followUps = run.hasFollowUps ? await run.settleFollowUps() : undefined;
    error = run.gaveUp ?? run.timedOut ?? error ?? followUps?.unheard;
    if (run.retryAt !== undefined) error ??= new Error('The handler asked for a retry.');
    observation?.end(error ?? (run.mayHaveStopped ? toError(run.signal.reason) : undefined));

    const tookMs = services.time.now() - run.startedAt;
    pace.handlerTook(tookMs);
    if (!this.#free(claim)) {
      services.time.clearTimeout(run.timer);
      if (claim.lost && !(await endings.vacate(claim)) && !error) endings.discarded(doc, TAKEN);
      return;
    }
    if (run.mayHaveStopped && !run.timedOut && !run.gaveUp) {
      if (!error)
        endings.discarded(doc, 'its signal was aborted while the database did not answer, so it is handed back');
      return endings.interrupt(claim);
    }
    if (!error) return endings.finish(claim, result, tookMs);
    return this.#fail(claim, run, { error, retryAt: run.retryAt, fields: followUps?.fields, forgiven });
  }

  /** Gives up on the handlers that are still running. */
  interruptAll(): void {
    for (const [claim, run] of this.#running) {
      this.#free(claim);
      const reason = new MongodbEventsError(
        'CLOSED',
        'The worker closed before this job was finished, and handed it back.',
      );
      run.abort(reason);
      const error = run.gaveUp ?? run.timedOut;
      run.observation?.end(error ?? reason);
      void (error ? this.#fail(claim, run, { error, forgiven: 0 }) : this.parts.endings.interrupt(claim));
    }
  }

  #fail(claim: Claimed, { gaveUp }: Run, failure: Failure): Promise<void> {
    const { endings } = this.parts;
    if (!gaveUp) return endings.fail(claim, failure);
    return endings.bury(claim, gaveUp, claim.doc.attempts - failure.forgiven, failure.fields);
  }

  #timeOut(claim: Claimed, run: Run, forgiven: number): void {
    const { services, timeoutMs } = this.parts;
    const error = (run.timedOut = this.#timeoutError());
    const giveUpOnHandler = (): void => {
      if (!this.#free(claim)) return;
      run.observation?.end(run.gaveUp ?? error);
      services.reporter.warn(
        `A handler of the queue ${describe(claim.doc.queue)} has not stopped after its timeout, and may run on beside ` +
          'its retry. Pass job.signal to what it awaits.',
      );
      void this.#fail(claim, run, { error, forgiven });
    };
    run.timer = services.time.setTimeout(giveUpOnHandler, Math.min(MAX_GRACE_MS, Math.max(MIN_GRACE_MS, timeoutMs)));
    run.abort(error);
  }

  #timeoutError(): Error {
    return new MongodbEventsError(
      'TIMEOUT',
      `The handler took longer than ${this.parts.timeoutMs} ms. Make it quicker, or raise the worker's timeoutMs.`,
    );
  }

  /** Returns false if the job had left its slot already. */
  #free(claim: Claimed): boolean {
    claim.onLapsed = claim.onLost = undefined;
    this.parts.services.time.clearTimeout(this.#running.get(claim)?.timer);
    if (!this.#running.delete(claim)) return false;
    this.parts.onSlotFreed();
    this.#tally.end();
    return true;
  }

  #call(run: Run): unknown {
    const { services, timeoutMs } = this.parts;
    const outcome = this.#handlerOf(run.doc)(new RunningJob(run, services.codec.decode(run.doc.payload)));
    return (
      services.time.track?.({ kind: 'job', job: run.doc, timeoutMs, isAborted: () => run.isAborted }, outcome) ??
      outcome
    );
  }

  #handlerOf({ queue, topic }: JobDocument): JobHandler {
    const { handlers, services } = this.parts;
    const handler = handlers.get(topic) ?? handlers.get('*');
    if (handler) return handler;
    const error = invalid(
      `The queue ${describe(queue)} has no handler for the topic ${describe(topic)}. Add one, or a '*' handler.`,
    );
    services.reporter.error(error);
    throw error;
  }
}

function processing({ _id: id, queue, topic, attempts, group, schedule, trace }: JobDocument): Operation {
  const job = { id, queue, attempt: attempts };
  return { name: 'process', target: 'queues', topic, cause: { trace }, job, group, scheduleKey: schedule?.key };
}
