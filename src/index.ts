export { type ErrorCode, MongodbEventsError } from './base/errors';
export type { Message, PubSubStatus } from './bus/types';
export { previewRuns } from './calendar/preview-runs';
export type { Timing } from './calendar/timing';
export { followCollection } from './follow/follow-collection';
export type { Followed, FollowIterator, FollowOptions } from './follow/types';
export type { Serializer } from './payload/codec';
export { PubSubAsyncIterator } from './pubsub/engine-iterator';
export { MongodbPubSub } from './pubsub/pubsub';
export type {
  CommonMessageHandler,
  HealthOptions,
  IteratorOptions,
  MongoPubSubChannelOptions,
  PublishOptions,
  PubSubHealth,
  PubSubIterator,
  PubSubMongoDbOptions,
  PubSubStats,
  SubscribeOptions,
} from './pubsub/types';
export { type FilterFn, withFilter } from './pubsub/with-filter';
export type {
  Binding,
  Job,
  JobFilter,
  JobHandle,
  JobHandler,
  JobOf,
  JobOptions,
  JobRecord,
  JobState,
  QueueStats,
  Worker,
  WorkOptions,
  WorkQueuesOptions,
} from './queues/types';
export { WorkQueues } from './queues/work-queues';
export { Scheduler } from './scheduler/scheduler';
export type {
  Misfire,
  Schedule,
  ScheduleDefinition,
  ScheduleFilter,
  SchedulerOptions,
  ScheduleSource,
  ScheduleStatus,
} from './scheduler/types';
