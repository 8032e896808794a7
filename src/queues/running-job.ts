import type { RunInContext } from '../base/async-context';
import { invalid, toError } from '../base/errors';
import type { Time } from '../base/time';
import { TrackedPromise } from '../base/tracked-promise';
import type { Observable } from '../bus/observer';
import { checkInstant } from '../calendar/instant';
import type { Occurrence } from '../channel/format';
import type { Codec } from '../payload/codec';
import { readResults } from './dependency-results';
import type { JobDocument } from './job-document';
import { checkJob } from './options';
import type { JobRef, Producer } from './producer';
import type { JobStore } from './store';
import type { DependencyResult, Job, JobHandle, JobOptions } from './types';

export interface JobServices {
  codec: Codec;
  producer: Producer;
  store: JobStore;
  observable: Observable;
  time: Time;
  /** The async context of the call of `work`. */
  inContext: RunInContext;
  handleOf(ref: JobRef): JobHandle;
}

/** What a running handler has asked for, and whether its work is still wanted. */
export class HandlerState {
  retryAt: number | undefined;
  postponedUntil: number | undefined;
  gaveUp: Error | undefined;
  #followUps: TrackedPromise<JobHandle[]>[] | undefined;
  #hasExpiredFollowUps = false;
  #aborted: Error | undefined;
  #counts: Map<string, number> | undefined;
  /** Made on demand, since it costs more than the rest of an empty job. */
  #controller: AbortController | undefined;

  constructor(
    readonly doc: JobDocument,
    private readonly services: JobServices,
    readonly progress: (value: unknown) => void,
  ) {}

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#aborted) this.#controller.abort(this.#aborted);
    return this.#controller.signal;
  }

  /** Whether the handler can know that it was told to stop, so that it may have left its work half done. */
  get mayHaveStopped(): boolean {
    return this.#controller?.signal.aborted ?? false;
  }

  get isAborted(): boolean {
    return this.#aborted !== undefined;
  }

  get hasFollowUps(): boolean {
    return this.#followUps !== undefined;
  }

  abort(reason: Error): void {
    this.#aborted ??= reason;
    this.#controller?.abort(reason);
  }

  followUp(topic: string, payload: unknown, options: JobOptions): Promise<JobHandle[]> {
    const published = TrackedPromise.of(this.#followUp(topic, payload, options));
    (this.#followUps ??= []).push(published);
    return published;
  }

  dependencies(): Promise<DependencyResult[]> {
    const { store, codec } = this.services;
    // A retry would not bring a lost result back.
    return readResults(store, codec, this.doc, (error) => (this.gaveUp ??= error));
  }

  /**
   * The job is not done before its follow-ups are stored. `unheard` is the failure of one that the handler has not
   * listened to. `followUps` count those of this attempt and the earlier ones, if all were stored.
   */
  async settleFollowUps(): Promise<{ unheard?: Error | undefined; followUps?: JobDocument['followUps'] }> {
    const followUps = this.#followUps!;
    const outcomes = await Promise.allSettled(followUps.map(({ source }) => source));
    const unheard = outcomes.find((outcome, index) => outcome.status === 'rejected' && !followUps[index]!.isHandled);
    if (outcomes.some(({ status }) => status === 'rejected')) {
      return { unheard: unheard && toError((unheard as PromiseRejectedResult).reason) };
    }
    const counts = new Map(this.doc.followUps);
    for (const [topic, count] of this.#counts ?? []) counts.set(topic, Math.max(count, counts.get(topic) ?? 0));
    return { followUps: [...counts] };
  }

  async #followUp(given: string, payload: unknown, options: JobOptions): Promise<JobHandle[]> {
    const { doc, services } = this;
    const request = checkJob(services.codec, given, payload, options);
    if (options.session) throw invalid('followUp takes no session. Use queues.publish() in a transaction.');
    let madeBefore = false;
    if (request.key === undefined) {
      const { topic } = request;
      const number = ((this.#counts ??= new Map<string, number>()).get(topic) ?? 0) + 1;
      this.#counts.set(topic, number);
      request.key = `${doc._id}/${number}/${topic}`;
      madeBefore = doc.followUps?.some(([each, count]) => each === topic && count >= number) ?? false;
    }
    if (options.dependsOn && !madeBefore && this.#hasExpiredFollowUps) {
      // They have no handles, so the new job would run without their results.
      throw (this.gaveUp ??= invalid(
        'Follow-ups of an earlier attempt have expired or were removed, so no job can depend on them. Publish this job anew.',
      ));
    }
    const refs = await (madeBefore
      ? services.producer.withKey(request.key)
      : services.producer.publish({ ...request, tid: request.tid ?? doc.tid, parentId: doc._id }));
    this.#hasExpiredFollowUps ||= madeBefore && refs.length === 0;
    return refs.map((ref) => services.handleOf(ref));
  }
}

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
  readonly #state: HandlerState;

  constructor(
    state: HandlerState,
    readonly payload: unknown,
  ) {
    const { doc } = (this.#state = state);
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
    return this.#state.signal;
  }

  get followUp(): Job['followUp'] {
    return (topic, payload, options = {}) => this.#state.followUp(topic, payload, options);
  }

  get progress(): Job['progress'] {
    return this.#state.progress;
  }

  get giveUp(): Job['giveUp'] {
    return (reason) => {
      this.#state.gaveUp ??= toError(reason ?? 'The handler gave up.');
    };
  }

  get dependencies(): Job['dependencies'] {
    return () => this.#state.dependencies();
  }

  get postpone(): Job['postpone'] {
    return (time) => {
      this.#state.postponedUntil = checkInstant('The time of postpone', time);
    };
  }

  get retryAt(): Job['retryAt'] {
    return (time) => {
      this.#state.retryAt = checkInstant('The time of retryAt', time);
    };
  }
}
