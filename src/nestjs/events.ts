import { Logger } from '@nestjs/common';
import type { EventEmitter } from 'node:events';
import { checkBoolean, checkNumber, checkOptions, checkText, MAX_TIMER_MS, optional } from '../base/checks';
import { invalid } from '../base/errors';
import type { MemoryEvents } from '../memory/types';
import { PUBSUB_OPTIONS } from '../pubsub/options';
import { MongodbPubSub } from '../pubsub/pubsub';
import { WorkQueues } from '../queues/work-queues';
import { Scheduler } from '../scheduler/scheduler';
import type { EventsModuleOptions, EventsTestingOptions } from './types';

const OPTIONS = [...PUBSUB_OPTIONS, 'scheduler', 'queues', 'workers', 'application', 'shutdownTimeoutMs'];
const SHUTDOWN_TIMEOUT_MS = 10_000;
/** Well under the time that test runners give to a clean-up. */
const TESTING_SHUTDOWN_TIMEOUT_MS = 1000;

export const logger = new Logger('EventsModule');

/** The three instances of one application, and the module's own options. */
export interface Events {
  pubsub: MongodbPubSub;
  scheduler: Scheduler;
  queues: WorkQueues;
  workers: boolean;
  application: string | undefined;
  shutdownTimeoutMs: number;
}

export async function openEvents(options: EventsModuleOptions): Promise<Events> {
  checkOptions('the options of EventsModule', options, OPTIONS);
  const { settings, parts } = split(options, SHUTDOWN_TIMEOUT_MS);
  const pubsub = new MongodbPubSub(parts.pubsub);
  try {
    const queues = new WorkQueues({ ...parts.queues, pubsub });
    const scheduler = new Scheduler({ ...parts.scheduler, pubsub, queues });
    return logging({ ...settings, pubsub, queues, scheduler });
  } catch (error) {
    await pubsub.close();
    throw error;
  }
}

export async function openTestEvents(options: EventsTestingOptions): Promise<Events & { memory: MemoryEvents }> {
  checkOptions('the options of EventsModule.forTesting', options, [...OPTIONS, 'now', 'patienceMs']);
  const { now, patienceMs, ...rest } = options;
  const { settings, parts } = split(rest, TESTING_SHUTDOWN_TIMEOUT_MS);
  // Loaded only here, so that production does without it.
  const { createMemoryEvents } = await import('../memory');
  const memory = await createMemoryEvents({ ...parts, now, patienceMs });
  const { pubsub, queues, scheduler } = memory;
  return logging({ ...settings, pubsub, queues, scheduler, memory });
}

interface Split {
  settings: Omit<Events, 'pubsub' | 'scheduler' | 'queues'>;
  parts: Pick<EventsModuleOptions, 'scheduler' | 'queues'> & { pubsub: EventsModuleOptions };
}

function split(options: EventsModuleOptions, defaultTimeoutMs: number): Split {
  const { scheduler, queues, workers, application, shutdownTimeoutMs: timeoutMs, ...pubsub } = options;
  for (const [name, part] of Object.entries({ scheduler, queues })) {
    if (part == null || (typeof part === 'object' && !Array.isArray(part) && !('close' in part))) continue;
    throw invalid(`EventsModule makes its own ${name}. Pass only an object of options as ${name}, or leave it out.`);
  }
  const settings = {
    workers: optional(checkBoolean, 'workers', workers) ?? true,
    application: optional(checkText, 'application', application),
    shutdownTimeoutMs: optional(checkNumber, 'shutdownTimeoutMs', timeoutMs, 0, MAX_TIMER_MS) ?? defaultTimeoutMs,
  };
  return { settings, parts: { pubsub, scheduler, queues } };
}

function logging<T extends Events>(events: T): T {
  const { pubsub, scheduler, queues } = events;
  for (const emitter of [pubsub, scheduler, queues] as EventEmitter[]) {
    emitter.on('error', ({ message, stack }: Error) => logger.error(message, stack));
    emitter.on('warning', ({ message }: Error) => logger.warn(message));
  }
  pubsub.on('gap', ({ message }) => logger.warn(message));
  queues.on('failed', ({ id, queue, attempt, error, dead }) => {
    const outcome = dead ? 'is dead' : 'will be retried';
    logger.error(`Job ${id} of ${queue} failed in attempt ${attempt}, and ${outcome}: ${error.message}`, error.stack);
  });
  return events;
}
