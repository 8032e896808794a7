import type { ClientSession } from 'mongodb';
import type { AnyPayload } from '../bus/types';
import type { DateLike, Instant } from '../calendar/instant';
import type { LeaseOptions } from '../leases/options';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { CloseOptions } from '../pubsub/types';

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

export interface JobOptions<Session = ClientSession> extends JobOrder {
  /** When the job is due. Text needs an offset. */
  at?: Instant | DateLike;
  delayMs?: number;
  /** While a queue keeps a job with this key, it gets no second one, and the handle is that of the first. */
  key?: string;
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

export interface JobHandle<Result = AnyPayload> {
  id: string;
  queue: string;
  /** Resolves when a worker has taken the job. */
  received(options?: WaitOptions): Promise<void>;
  /** Resolves with the handler's result. For a dead job it rejects with the handler's message. */
  result(options?: WaitOptions): Promise<Result>;
}

export interface Job<Payload = AnyPayload> {
  readonly id: string;
  readonly queue: string;
  readonly topic: string;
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
  readonly followUp: (topic: string, payload?: unknown, options?: Omit<JobOptions, 'session'>) => Promise<JobHandle[]>;
  /** Makes this attempt count as failed, however the handler ends, and sets the time of the next. */
  readonly retryAt: (time: Instant | DateLike) => void;
  /** Makes the job dead after this attempt, however the handler ends. */
  readonly giveUp: (reason?: string | Error) => void;
  /** Stores a value of up to 64 KiB in the job's record, for `watch`. Values in quick succession share a write. */
  readonly progress: (value: unknown) => void;
}

export type JobHandler<Payload = AnyPayload> = (job: Job<Payload>) => unknown;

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
  /** The id of the last job of the page before. */
  after?: string;
  /** `find` gives at most 1,000 jobs unless this is set. `remove`, `retry` and `cancel` take all. */
  limit?: number;
  /** For `find` only. Reverses the order, and `after` with it. */
  newestFirst?: boolean;
  /** For `find` only. Leaves `result`, `progress` and `failures` unread, and gives null as the `payload`. */
  brief?: boolean;
  /** For `find` only. Jobs whose time has come, other than those behind in a group. They come in no order. */
  due?: true;
  /** For `find` only. Jobs that became done or dead in the last so many milliseconds. They come in no order. */
  endedWithinMs?: number;
}

export interface FailedAttempt {
  attempt: number;
  at: Date;
  message: string;
  stack?: string;
}

export interface JobRecord extends JobOrder {
  id: string;
  queue: string;
  topic: string;
  payload: AnyPayload;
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
  result?: AnyPayload;
  /** The message of its latest failure. */
  error?: string;
  /** The last five, oldest first. */
  failures?: FailedAttempt[];
  /** What its handler last gave to `job.progress`. */
  progress?: AnyPayload;
  /** Set if it is dead because it was cancelled. */
  cancelled?: true;
}

export interface Spread {
  min: number;
  mean: number;
  max: number;
}

export interface QueueStats extends Record<JobState, number>, Required<QueueLimits> {
  paused: boolean;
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

export interface WorkQueuesEvents {
  failed: [failure: JobFailure];
  warning: [warning: Error];
  error: [error: Error];
}
