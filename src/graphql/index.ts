export { batchWrites } from './shared-execution/batch-writes';
export { createEventsSchema } from './schema/create-schema';
export { createSharedSubscribe, type SharedSubscribeOptions } from './shared-execution/shared-subscribe';
export type { AccessRequest, EventsSchemaOptions } from './schema/types';
