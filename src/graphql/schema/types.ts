import type { AnyPayload } from '../../bus/types';
import type { MongodbPubSub } from '../../pubsub/pubsub';
import type { Scheduler } from '../../scheduler/scheduler';
import type { KeyAction } from '../../scheduler/internals';

export interface AccessRequest {
  action: 'publish' | 'subscribe' | 'schedule' | 'read' | 'cancel' | 'pause' | 'resume' | 'trigger' | 'preview';
  /** For a field that takes a key, the stored schedule's topic. Empty for `'preview'`, which has none. */
  topic: string;
  /** Set when `topic` is the glob of a subscription. Each matching topic is authorized again before delivery. */
  pattern?: true;
}

export interface Limits {
  /**
   * The largest payload, as JSON text.
   * @default 262_144
   */
  maxPayloadBytes: number;
  /**
   * The shortest `everyMs`, and the shortest time between two runs of a `cron`.
   * @default 1_000
   */
  minIntervalMs: number;
  /**
   * The largest `first` of `schedules`.
   * @default 100
   */
  maxPageSize: number;
  /**
   * The largest `count` of `previewRuns`.
   * @default 25
   */
  maxPreviewCount: number;
  /**
   * How many unreadable schedules the `schedules` query skips to fill one page. Past this, it asks for a `topic`.
   * @default 10_000
   */
  maxSkippedSchedules: number;
}

export interface EventsSchemaOptions<Context = AnyPayload> {
  /** Failures that are hidden from clients go to its `'error'` event. */
  pubsub: MongodbPubSub<AnyPayload>;
  scheduler: Scheduler;
  /** Decides every field. Only `true` allows. A `GraphQLError` that it throws reaches the client as it is. */
  authorize: (request: AccessRequest, context: Context) => boolean | Promise<boolean>;
  /** A request beyond one of these is refused with `BAD_USER_INPUT`. */
  limits?: Partial<Limits>;
}

export type Resolver<Args = AnyPayload> = (parent: AnyPayload, args: Args, context: AnyPayload) => Promise<AnyPayload>;

type Fields<Name extends string> = Record<Name, (parent: AnyPayload) => unknown>;

export interface EventsSchema {
  typeDefs: string;
  resolvers: {
    Query: Record<'schedule' | 'schedules' | 'previewRuns', Resolver>;
    Mutation: Record<'publishTopic' | 'scheduleTopic' | `${KeyAction}Schedule`, Resolver>;
    Subscription: { topicEvents: { subscribe: Resolver } & Fields<'resolve'> };
    Schedule: Fields<'payload' | 'status' | 'misfire'>;
    TopicEvent: Fields<'payload' | 'scheduleKey' | 'scheduledFor'>;
  };
}
