import type { IfUntyped } from '../base/type-maps';
import type { AnyPayload } from '../bus/types';
import type { DateLike, Instant } from '../calendar/instant';
import type { Timing } from '../calendar/timing';
import type { LeaseOptions } from '../leases/options';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { TopicOf } from '../pubsub/types';
import type { PayloadOf } from '../queues/job-types';
import type { JobOrder } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';

export interface SchedulerOptions extends LeaseOptions {
  pubsub: MongodbPubSub<AnyPayload>;
  /** Needed to register schedules with `deliverTo: 'queues'`. */
  queues?: WorkQueues;
  /**
   * A run of a recurring schedule that is later than this counts as missed, and follows `misfire`.
   * @default 60_000
   */
  misfireThresholdMs?: number;
}

/** For missed runs: publish the first of them, none, or each (the oldest 1,000). */
export type Misfire = 'once' | 'skip' | 'all';

/** Documents to load when the schedule fires. The message is `{ payload, documents }`. */
export interface ScheduleSource {
  collection: string;
  /** One document's `_id`, of the type that it is stored with. */
  id?: unknown;
  /** A MongoDB filter. Never take it from a client. */
  query?: Record<string, unknown>;
  /** Publishes one `{ payload, document }` for each document instead. */
  perDocument?: boolean;
}

export interface ScheduleDefinition extends Timing, JobOrder {
  topic: string;
  payload?: unknown;
  /** Names the schedule. Using it again changes that schedule. By default one is generated. */
  key?: string;
  /** @default 'subscribers' */
  deliverTo?: 'subscribers' | 'queues';
  source?: ScheduleSource;
  /** @default 'once' */
  misfire?: Misfire;
  /**
   * With `deliverTo: 'queues'`, for when an earlier occurrence's job has not ended: run beside it, make no job, wait for
   * it unless another job already does, or cancel it.
   * @default 'allow'
   */
  overlap?: 'allow' | 'skip' | 'queue' | 'replace';
}

/** With a `source`, the message is not the payload, but has it beside the documents. */
type Sending<Topic, Message> = { topic: Topic } & (
  | (undefined extends Message ? { payload?: Message } : { payload: Message })
  | (Message extends { documents: unknown } | { document: unknown }
      ? { payload?: unknown; source: ScheduleSource }
      : never)
);
type AnyTopic = Pick<ScheduleDefinition, 'topic' | 'payload'>;

type ForSubscribers<Topics> = { deliverTo?: 'subscribers' } & IfUntyped<
  Topics,
  AnyTopic,
  { [Topic in TopicOf<Topics>]: Sending<Topic, Topics[Topic]> }[TopicOf<Topics>]
>;
type ForQueues<Jobs> = { deliverTo: 'queues' } & IfUntyped<
  Jobs,
  AnyTopic,
  { [Topic in TopicOf<Jobs>]: Sending<Topic, PayloadOf<Jobs, Topic>> }[TopicOf<Jobs>]
>;

/** A definition whose topic and payload follow the map for its `deliverTo`. */
export type DefinitionOf<Topics, Jobs> =
  IfUntyped<Topics, IfUntyped<Jobs, true, false>, false> extends true
    ? ScheduleDefinition
    : Omit<ScheduleDefinition, 'topic' | 'payload' | 'deliverTo'> & (ForSubscribers<Topics> | ForQueues<Jobs>);

export type ScheduleStatus = 'active' | 'paused' | 'failed';

export interface Schedule extends ScheduleDefinition {
  key: string;
  payload: AnyPayload;
  deliverTo: 'subscribers' | 'queues';
  misfire: Misfire;
  timezone: string;
  at?: Date;
  startAt?: Date;
  endAt?: Date;
  status: ScheduleStatus;
  /** With its jitter. */
  nextRunAt: Date;
  lastRunAt: Date | null;
  runCount: number;
  /** The runs that are left of `limit`. */
  remaining?: number;
  /** Why it has failed. */
  error?: string;
}

/** The keys of the schedules that `sync` has touched. */
export interface SyncResult {
  added: string[];
  changed: string[];
  removed: string[];
}

export interface ScheduleFilter {
  /** The key begins with this text. */
  keyPrefix?: string;
  topic?: string;
  status?: ScheduleStatus;
  source?: { collection?: string; id?: unknown };
  /** The next run is at or after this. */
  from?: Instant | DateLike;
  /** The next run is at or before this. */
  to?: Instant | DateLike;
}

export interface SchedulePage {
  /** The last schedule of the page before. */
  after?: Pick<Schedule, 'key' | 'nextRunAt'>;
  /** @default 1_000 */
  limit?: number;
}

export interface Fired {
  key: string;
  topic: string;
  scheduledFor: Date;
}

export interface SchedulerEvents {
  /** This process has published an occurrence. */
  fired: [occurrence: Fired];
  /** This process has found missed runs. `scheduledFor` is the first of them. */
  misfired: [missed: Fired & { misfire: Misfire }];
  warning: [warning: Error];
  error: [error: Error];
}
