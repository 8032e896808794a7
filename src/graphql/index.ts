export { batchWrites } from './shared-execution/batch-writes';
export type { ResumeOptions } from './resume/resumer';
export { withResume } from './resume/with-resume';
export { createEventsSchema } from './schema/create-schema';
export { createSharedSubscribe, type SharedSubscribeOptions } from './shared-execution/shared-subscribe';
export type { AccessRequest, EventsSchemaOptions } from './schema/types';
