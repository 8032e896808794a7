export { CronExpression } from './cron-expression';
export { Cron, Interval, OnMessage, Process } from './decorators';
export { EventsModule } from './events-module';
export { TestEvents } from './test-events';
export type { CronOptions, EventsModuleAsyncOptions, EventsModuleOptions, EventsTestingOptions } from './types';
