import type { FactoryProvider, ModuleMetadata } from '@nestjs/common';
import type { MemoryEventsOptions } from '../memory/types';
import type { PubSubMongoDbOptions } from '../pubsub/types';
import type { WorkQueuesOptions } from '../queues/types';
import type { SchedulerOptions } from '../scheduler/types';

export interface EventsModuleOptions extends PubSubMongoDbOptions {
  scheduler?: Omit<SchedulerOptions, 'pubsub' | 'queues'>;
  queues?: Omit<WorkQueuesOptions, 'pubsub'>;
  /**
   * With `false` this process only serves: it runs no job, fires no schedule, and leaves the stored crons as they are.
   * @default true
   */
  workers?: boolean;
  /**
   * Processes with the same value share their crons, and each start cancels those that its code does not declare.
   * @default the name in package.json and the root module's class, as in `shop/AppModule`
   */
  application?: string;
  /**
   * How long running methods may take at shutdown. Then their jobs are handed back.
   * @default 10_000
   */
  shutdownTimeoutMs?: number;
}

export interface EventsModuleAsyncOptions {
  imports?: ModuleMetadata['imports'];
  inject?: FactoryProvider['inject'];
  useFactory: FactoryProvider<EventsModuleOptions>['useFactory'];
}

export interface EventsTestingOptions
  extends
    Omit<EventsModuleOptions, 'connectionDb' | 'uri' | 'transport' | 'retentionMs'>,
    Pick<MemoryEventsOptions, 'now' | 'patienceMs'> {}

export interface CronOptions {
  /**
   * Identifies the cron among those of the application.
   * @default the class and the method, as in `Reports.send`
   */
  name?: string;
  /** @default the zone of the process */
  timeZone?: string;
  /** Minutes east of UTC, in place of `timeZone`. */
  utcOffset?: number;
  /** The method counts as not declared. */
  disabled?: boolean;
  /** Runs never overlap, so `false` is refused. */
  waitForCompletion?: true;
}
