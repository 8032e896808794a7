import { toError } from '../base/errors';
import { checkInstant } from '../calendar/instant';
import type { Occurrence } from '../channel/format';
import type { Attempt } from './attempt';
import { FollowUps } from './follow-ups';
import type { Job } from './types';

/** What a handler sees of its job. Its functions are bound, so that handlers can destructure it. */
export class RunningJob implements Job {
  readonly id: string;
  readonly queue: string;
  readonly topic: string;
  readonly attempt: number;
  readonly tid: string | undefined;
  readonly parentId: string | undefined;
  readonly group: string | undefined;
  readonly schedule: Occurrence | undefined;
  readonly #attempt: Attempt;

  constructor(
    attempt: Attempt,
    readonly payload: unknown,
  ) {
    const { doc } = (this.#attempt = attempt).claim;
    this.id = doc._id;
    this.queue = doc.queue;
    this.topic = doc.topic;
    this.attempt = doc.attempts;
    this.tid = doc.tid;
    this.parentId = doc.parentId;
    this.group = doc.group;
    this.schedule = doc.schedule;
  }

  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  get followUp(): Job['followUp'] {
    const attempt = this.#attempt;
    return (topic, payload, options = {}) =>
      (attempt.followUps ??= new FollowUps(attempt)).add(topic, payload, options);
  }

  get progress(): Job['progress'] {
    return (value) => this.#attempt.reportProgress(value);
  }

  get giveUp(): Job['giveUp'] {
    return (reason) => void (this.#attempt.gaveUp ??= toError(reason ?? 'The handler gave up.'));
  }

  get dependencies(): Job['dependencies'] {
    const attempt = this.#attempt;
    // A retry would not bring a lost result back.
    return () => attempt.worker.context.dependencies.results(attempt.claim.doc, (error) => (attempt.gaveUp ??= error));
  }

  get postpone(): Job['postpone'] {
    return (time) => void (this.#attempt.postponedUntil = checkInstant('The time of postpone', time));
  }

  get retryAt(): Job['retryAt'] {
    return (time) => void (this.#attempt.retryAt = checkInstant('The time of retryAt', time));
  }
}
