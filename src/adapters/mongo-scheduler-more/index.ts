export { importScheduledEvents } from './import';
export { MongoSchedulerMore as default } from './scheduler';
export type { ImportReport, NewEvent, Options, ScheduledEvent } from './types';
