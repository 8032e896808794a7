export { type ErrorCode, MongodbEventsError } from './base/errors';
export type { Serializer } from './channel/codec';
export { followCollection } from './follow/follow-collection';
export type { Followed, FollowIterator, FollowOptions } from './follow/types';
export { PubSubAsyncIterator } from './pubsub/engine-iterator';
export { MongodbPubSub } from './pubsub/pubsub';
export type {
  CommonMessageHandler,
  IteratorOptions,
  Message,
  MongoPubSubChannelOptions,
  PublishOptions,
  PubSubIterator,
  PubSubMongoDbOptions,
  PubSubStats,
  PubSubStatus,
  SubscribeOptions,
} from './pubsub/types';
export { type FilterFn, withFilter } from './pubsub/with-filter';
export type {
  Binding,
  Job,
  JobFilter,
  JobHandle,
  JobHandler,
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
export { previewRuns } from './scheduler/timing';
export type {
  Misfire,
  Schedule,
  ScheduleDefinition,
  ScheduleFilter,
  SchedulerOptions,
  ScheduleSource,
  ScheduleStatus,
  Timing,
} from './scheduler/types';
