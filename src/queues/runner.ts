import { deferred, type Deferred } from '../base/async';
import { describe } from '../base/checks';
import { invalid, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import type { Claim } from '../leases/claim';
import type { Renewal } from '../leases/renewal';
import { type Endings, TAKEN } from './endings';
import type { JobDocument } from './job-document';
import { type JobServices, Run, RunningJob } from './running-job';
import type { JobHandler } from './types';

export interface RunnerParts {
  handlers: Map<string, JobHandler>;
  services: JobServices & { reporter: Reporter };
  endings: Endings;
  renewal: Renewal;
  onSlotFreed(): void;
}

/** Calls a worker's handlers, and sees to what becomes of their jobs. */
export class Runner {
  readonly #running = new Map<Claim<JobDocument>, Run>();
  #idle: Deferred<void> | undefined;

  constructor(private readonly parts: RunnerParts) {}

  get size(): number {
    return this.#running.size;
  }

  /** When the latest of the running jobs was started, by `performance.now()`. */
  get lastStartedAt(): number {
    return [...this.#running.values()].at(-1)?.startedAt ?? -Infinity;
  }

  async idle(): Promise<void> {
    if (this.#running.size > 0) await (this.#idle ??= deferred()).promise;
  }

  /** Resolves when the outcome is stored. A failure takes back `forgiven` earlier attempts. */
  async run(claim: Claim<JobDocument>, forgiven = 0): Promise<void> {
    const { services, endings, renewal } = this.parts;
    const { doc } = claim;
    const run = new Run(doc, services);
    this.#running.set(claim, run);
    claim.onLapsed = () =>
      run.abort(new Error('The lease on this job has run out, since the database does not answer.'));
    claim.onLost = () => {
      run.abort(new Error('The lease on this job was lost: it was removed, or this process stalled.'));
      this.#free(claim);
    };
    endings.progressed(doc._id);
    let result: unknown;
    let error: Error | undefined;
    try {
      result = await this.#handlerOf(doc)(new RunningJob(run, services.codec.decode(doc.payload)));
    } catch (thrown) {
      error = toError(thrown ?? 'The handler threw nothing, or asked for a retry.');
    }
    // The handlers that resume next may block too, before any timer can fire.
    void renewal.renewIfDue();
    const followUps = run.hasFollowUps ? await run.settleFollowUps() : undefined;
    error ??= followUps?.unheard;
    if (run.retryAt !== undefined) error ??= new Error('The handler asked for a retry.');

    if (!this.#free(claim)) return claim.lost && !error ? endings.discarded(doc, TAKEN) : undefined;
    if (run.mayHaveStopped) {
      if (!error)
        endings.discarded(doc, 'its signal was aborted while the database did not answer, so it is handed back');
      return endings.interrupt(claim);
    }
    if (!error) return endings.finish(claim, result);
    return endings.fail(claim, { error, retryAt: run.retryAt, fields: followUps?.fields, forgiven });
  }

  /** Gives up on the handlers that are still running. */
  interruptAll(): void {
    for (const [claim, run] of this.#running) {
      this.#free(claim);
      run.abort(
        new MongodbEventsError('CLOSED', 'The worker closed before this job was finished, and handed it back.'),
      );
      void this.parts.endings.interrupt(claim);
    }
  }

  /** Returns false if the job had left its slot already. */
  #free(claim: Claim<JobDocument>): boolean {
    claim.onLapsed = claim.onLost = undefined;
    if (!this.#running.delete(claim)) return false;
    this.parts.onSlotFreed();
    if (this.#running.size === 0) {
      this.#idle?.resolve();
      this.#idle = undefined;
    }
    return true;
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
