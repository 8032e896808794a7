export { batchWrites } from './batch-writes';
export { createEventsSchema } from './schema';
export { createSharedSubscribe, type SharedSubscribeOptions } from './shared-subscribe';
export type { AccessRequest, EventsSchemaOptions } from './types';
