export { type ErrorCode, MongodbEventsError } from './base/errors';
export type { Serializer } from './channel/codec';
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
