import { type DynamicModule, type LoggerService, Module, type ModuleMetadata } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { EventsModule, type EventsTestingOptions, TestEvents } from '../../src/nestjs';
import { cleanUp } from '../support/harness';

export const HOUR = 3_600_000;

export async function boot(events: DynamicModule, metadata: ModuleMetadata = {}, rootName = 'AppModule') {
  const root = Object.defineProperty(class {}, 'name', { value: rootName });
  Module({ ...metadata, imports: [events, ...(metadata.imports ?? [])] })(root);
  const logs: string[] = [];
  const write = (level: string) => (message: string) => logs.push(`${level}: ${message}`);
  const logger: LoggerService = { log: write('log'), warn: write('warn'), error: write('error') };
  const app = await NestFactory.createApplicationContext(root, { logger, abortOnError: false });
  const pubsub = app.get(MongodbPubSub);
  cleanUp(() => pubsub.status === 'closed' || app.close());
  return { app, logs, pubsub, scheduler: app.get(Scheduler), queues: app.get(WorkQueues) };
}

export async function bootInMemory(providers: ModuleMetadata['providers'], options: EventsTestingOptions = {}) {
  const booted = await boot(EventsModule.forTesting({ now: '2030-01-01T00:00:00Z', ...options }), { providers });
  return { ...booted, events: booted.app.get(TestEvents) };
}

/** A promise that the test resolves. */
export function gate() {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => (open = resolve));
  return { open, opened };
}
