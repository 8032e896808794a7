import type { ClientSession } from 'mongodb';
import type { IfUntyped } from '../base/type-maps';
import type { AnyPayload } from '../bus/types';
import type { DateLike, Instant } from '../calendar/instant';
import type { LeaseOptions } from '../leases/options';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { CloseOptions, TopicOf } from '../pubsub/types';
import type { AnyJobs, PayloadArguments, PayloadOf, ResultOf, TopicAndResult } from './job-types';

export interface WorkQueuesOptions extends LeaseOptions {
  /** Gives the database, the collections' names, the serializer and this instance's name. */
  pubsub: MongodbPubSub<AnyPayload>;
  /**
   * How long a job that this instance finishes is kept, with its result and its key. Dead jobs stay.
   * @default 86_400_000
   */
  retentionMs?: number;
}

export interface Binding {
  queue: string;
  topic: string;
  pattern: boolean;
}

export interface JobOrder {
  /**
   * An integer. Of the due jobs, those with a higher one start first. It never reorders a group.
   * @default 0
   */
  priority?: number;
  /** A queue runs one job of a group at a time, across processes, in the order in which they fall due. */
  group?: string;
}

export type JobReference = string | { readonly id: string };

export interface JobOptions<Session = ClientSession> extends JobOrder {
  /** When the job is due. Text needs an offset. */
  at?: Instant | DateLike;
  delayMs?: number;
  /** While a queue keeps a job with this key, it gets no second one, and the handle is that of the first. */
  key?: string;
  /**
   * For a `key` that is taken. `'replace'` gives a job that has not started the new topic, payload and time. If that job
   * has started or ended, a new one is made and takes the key.
   * @default 'keep'
   */
  onDuplicate?: 'keep' | 'replace';
  /**
   * Up to 10,000 handles or ids, of any queues. The job waits until all are done, and is dead if one dies or is removed.
   * Arrays of handles, as `publish` gives them, may be nested once.
   */
  dependsOn?: readonly (JobReference | readonly JobReference[])[];
  /** An id of your own to find related jobs by. Follow-ups inherit it. */
  tid?: string;
  /** Only workers of the instance with exactly this `name` take the job. */
  to?: string;
  /** The jobs exist only if this session's transaction commits. `null` keeps them out of `currentSession`'s. */
  session?: Session;
}

export interface WaitOptions {
  /** Past this, the wait rejects with `TIMEOUT`. The job itself goes on. */
  timeoutMs?: number;
}

export interface RequestOptions extends WaitOptions, JobOrder, Pick<JobOptions, 'to'> {}

export interface JobHandle<Result = AnyPayload> {
  id: string;
  queue: string;
  /** Set if the `key` was taken, so that no job was made and this is the earlier one's handle. */
  duplicate?: boolean;
  /** Resolves when a worker has taken the job. */
  received(options?: WaitOptions): Promise<void>;
  /** Resolves with the handler's result. For a dead job it rejects with the handler's message. */
  result(options?: WaitOptions): Promise<Result>;
}

export type DependencyResult<Jobs = AnyJobs> = { id: string } & TopicAndResult<Jobs>;

type FollowUpOptions = Omit<JobOptions, 'session'>;

type FollowUp<Jobs> = IfUntyped<
  Jobs,
  (topic: string, payload?: unknown, options?: FollowUpOptions) => Promise<JobHandle[]>,
  <Topic extends TopicOf<Jobs>>(
    topic: Topic,
    ...rest: PayloadArguments<Jobs, Topic, FollowUpOptions>
  ) => Promise<JobHandle<ResultOf<Jobs, Topic>>[]>
>;

export interface Job<Payload = AnyPayload, Jobs = AnyJobs, Topic extends string = string> {
  readonly id: string;
  readonly queue: string;
  readonly topic: Topic;
  readonly payload: Payload;
  /** From 1. A crash counts. */
  readonly attempt: number;
  readonly tid: string | undefined;
  readonly parentId: string | undefined;
  readonly group: string | undefined;
  /** Set when a schedule made the job. */
  readonly schedule: { key: string; scheduledFor: Date } | undefined;
  /** Aborts when the job is no longer this worker's. Whatever the handler then returns is discarded. */
  readonly signal: AbortSignal;
  /** Publishes a job with this one as its parent. A retry's n-th follow-up on a topic is the first attempt's n-th. */
  readonly followUp: FollowUp<Jobs>;
  /** Makes this attempt count as failed, however the handler ends, and sets the time of the next. */
  readonly retryAt: (time: Instant | DateLike) => void;
  /** Makes the job wait until this time once the handler returns. The attempt does not count, unless the handler throws. */
  readonly postpone: (time: Instant | DateLike) => void;
  /** The results of the jobs in `dependsOn`, in that order. */
  readonly dependencies: () => Promise<DependencyResult<Jobs>[]>;
  /** Makes the job dead after this attempt, however the handler ends. */
  readonly giveUp: (reason?: string | Error) => void;
  /** Stores a value of up to 64 KiB in the job's record, for `watch`. Values in quick succession share a write. */
  readonly progress: (value: unknown) => void;
}

export type JobHandler<Payload = AnyPayload> = (job: Job<Payload>) => unknown;

/** Its `topic` tells the type of its payload. */
export type JobOf<Jobs, Topic extends TopicOf<Jobs> = TopicOf<Jobs>> = {
  [Each in Topic]: Job<PayloadOf<Jobs, Each>, Jobs, Each>;
}[Topic];

export type JobRecordOf<Jobs, Topic extends TopicOf<Jobs> = TopicOf<Jobs>> = {
  [Each in Topic]: JobRecord<PayloadOf<Jobs, Each>, ResultOf<Jobs, Each>, Each>;
}[Topic];

/** It returns nothing after `postpone`, `retryAt` or `giveUp`. */
type HandlerOf<Jobs, Topic extends TopicOf<Jobs>> = (
  job: JobOf<Jobs, Topic>,
) => ResultOf<Jobs, Topic> | void | PromiseLike<ResultOf<Jobs, Topic> | void>;

export type HandlersOf<Jobs, Topic extends TopicOf<Jobs>> =
  | HandlerOf<Jobs, Topic>
  | ({ [Each in TopicOf<Jobs>]?: HandlerOf<Jobs, Each> } & { '*'?: HandlerOf<Jobs, TopicOf<Jobs>> });

export interface WorkOptions {
  /**
   * Handlers that this worker runs at once.
   * @default 1
   */
  concurrency?: number;
  /**
   * Attempts after which a job is dead. 1 gives at most once.
   * @default 20
   */
  maxAttempts?: number;
  /**
   * Milliseconds to wait after the given attempt has failed.
   * @default doubles from 1 s up to 12 h, with jitter, so that 20 attempts span about two days
   */
  backoff?: (attempt: number) => number;
  /**
   * Past this, `job.signal` aborts and the attempt fails with `TIMEOUT`.
   * @default Infinity
   */
  timeoutMs?: number;
}

export interface RateLimit {
  /** So many jobs start at most, in any span of `perMs`. */
  max: number;
  perMs: number;
}

/** They hold across all processes. `null` lifts one, and one that is left out stays as it is. */
export interface QueueLimits {
  /** Jobs that run at once. */
  concurrency?: number | null;
  rateLimit?: RateLimit | null;
}

export interface Worker {
  close(options?: CloseOptions): Promise<void>;
}

export type JobState = 'waiting' | 'running' | 'done' | 'dead';

export interface JobFilter {
  id?: string;
  queue?: string;
  topic?: string;
  state?: JobState;
  tid?: string;
  parentId?: string;
  group?: string;
  key?: string;
  /** Only cancelled jobs, or only the others. */
  cancelled?: boolean;
  /** The jobs that the job with this id depends on, until it is done. */
  neededBy?: string;
  /** The id of the last job of the page before. */
  after?: string;
  /** `find` gives at most 1,000 jobs unless this is set. `remove`, `retry` and `cancel` take all. */
  limit?: number;
  /** For `find` only. Reverses the order, and `after` with it. */
  newestFirst?: boolean;
  /** For `find` only. Leaves `result`, `progress`, `failures` and `dependsOn` unread, and gives null as the `payload`. */
  brief?: boolean;
  /** For `find` only. Jobs whose time has come, other than those behind in a group. They come in no order. */
  due?: true;
  /** For `find` only. Jobs that became done or dead in the last so many milliseconds. They come in no order. */
  endedWithinMs?: number;
  /** For `find` only, with `state: 'dead'`. Orders the jobs by the time of their death, latest first. */
  lastEndedFirst?: boolean;
  /** With `lastEndedFirst`: the last job of the page before. */
  endedBefore?: Pick<JobRecord, 'id' | 'finishedAt'>;
}

/** What is stored of an error. The chain of causes is cut after five. */
export interface StoredError {
  message: string;
  code?: string | number;
  cause?: StoredError;
}

export interface FailedAttempt extends StoredError {
  attempt: number;
  at: Date;
  stack?: string;
}

export interface JobRecord<Payload = AnyPayload, Result = AnyPayload, Topic extends string = string> extends JobOrder {
  id: string;
  queue: string;
  topic: Topic;
  payload: Payload;
  state: JobState;
  attempts: number;
  createdAt: Date;
  /** When its current attempt is or was due. */
  runAt: Date;
  startedAt?: Date;
  finishedAt?: Date;
  key?: string;
  tid?: string;
  to?: string;
  parentId?: string;
  result?: Result;
  /** The message of its latest failure. */
  error?: string;
  /** The last five, oldest first. */
  failures?: FailedAttempt[];
  /** What its handler last gave to `job.progress`. */
  progress?: AnyPayload;
  /** Set if it is dead because it was cancelled. */
  cancelled?: true;
  /** Set if it is running and its lease has run out. Its worker has probably died. */
  stalled?: true;
  /** Set while it waits for an earlier job of its group. */
  behind?: true;
  /** Set while it waits for the jobs in `dependsOn`. */
  blocked?: true;
  dependsOn?: string[];
}

export interface Spread {
  min: number;
  mean: number;
  max: number;
}

export interface QueueStats extends Record<JobState, number>, Required<QueueLimits> {
  paused: boolean;
  /** The part of `running` whose lease has run out, with no worker to take it over yet. */
  stalled: number;
  /** The part of `dead` that was cancelled. */
  cancelled: number;
  /** How long the oldest due job has been waiting, or null if none is due. */
  oldestDueAgeMs: number | null;
  /** From due to started, over the latest 1,000 done jobs. */
  waitMs: Spread | null;
  /** From started to done. */
  runMs: Spread | null;
  /** Jobs done, over the last minute. */
  jobsPerSecond: number;
  /** The job that ended last, done or dead. */
  lastJob: { id: string; topic: string; state: JobState; finishedAt: Date } | null;
}

export interface JobFailure {
  id: string;
  queue: string;
  topic: string;
  attempt: number;
  error: Error;
  /** Whether that was the last attempt. */
  dead: boolean;
}

export type JobCompletion<Jobs = AnyJobs> = { id: string; queue: string; attempt: number } & TopicAndResult<Jobs>;

export interface WorkQueuesEvents<Jobs = AnyJobs> {
  /** A worker of this instance has done a job, and the database has its result. */
  completed: [completion: JobCompletion<Jobs>];
  failed: [failure: JobFailure];
  warning: [warning: Error];
  error: [error: Error];
}
