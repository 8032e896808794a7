import type { ClientSession } from 'mongodb';
import type { IfUntyped } from '../base/type-maps';
import type { Instant } from '../calendar/instant';
import type { SessionHandle } from '../database/sessions';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { AnyTopics, MessageOf, PubSubMongoDbOptions, TopicOf } from '../pubsub/types';
import type { AnyJobs, JobMap } from '../queues/job-types';
import type { WorkQueuesOptions } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';
import type { Scheduler } from '../scheduler/scheduler';
import type { SchedulerOptions } from '../scheduler/types';

export interface MemoryEventsOptions {
  /** Where the clock stands until the test moves it. Without it, time is real. */
  now?: Instant;
  /**
   * The real time for which `advance` and `settle` wait for a handler, or put up with work that keeps making more.
   * Past it, they fail with `TIMEOUT`.
   * @default 3_000
   */
  patienceMs?: number;
  pubsub?: Omit<PubSubMongoDbOptions, 'connectionDb' | 'uri' | 'transport' | 'retentionMs'>;
  scheduler?: Omit<SchedulerOptions, 'pubsub' | 'queues'>;
  queues?: Omit<WorkQueuesOptions, 'pubsub'>;
}

export interface MemoryClock {
  now: () => Date;
  /** Fires all that falls due on the way, in order and on time, and awaits the handlers. */
  advance: (ms: number) => Promise<void>;
  /** As `advance`, up to and including this time. */
  advanceTo: (time: Instant) => Promise<void>;
}

export interface MemoryEvents<
  Topics extends object = AnyTopics,
  Jobs extends JobMap = AnyJobs,
> extends AsyncDisposable {
  pubsub: MongodbPubSub<Topics>;
  /** It has been started. It follows the maps if both are given. */
  scheduler: IfUntyped<Jobs, Scheduler, Scheduler<Topics, Jobs>>;
  queues: WorkQueues<Jobs>;
  clock: MemoryClock;
  /** The messages that the channel holds, oldest first. Jobs are not among them: see `queues.find`. */
  published: <Topic extends TopicOf<Topics> = TopicOf<Topics>>(topic?: Topic) => MessageOf<Topics, Topic>[];
  /**
   * Calls that are given the session take effect together when `work` returns, and not at all if it throws. As on a server,
   * it is run again if something else has changed one of its jobs or schedules meanwhile.
   */
  transaction: <Result, Session extends SessionHandle = ClientSession>(
    work: (session: Session) => Result | Promise<Result>,
  ) => Promise<Result>;
  /** Resolves when nothing is due, running or undelivered. It does not move the clock. */
  settle: () => Promise<void>;
  /** Closes all three, and whatever else was built on `pubsub`. It never rejects. */
  close: () => Promise<void>;
}
