import type { Db } from 'mongodb';
import { Scheduler, type SchedulerOptions, WorkQueues, type WorkQueuesOptions } from '../../src';
import { freshDb, open, STANDALONE, takeUntilLast } from './harness';

/** So long that a test which relied on polling would time out. */
export const NO_POLLING = 600_000;

/** A scheduler on an instance of its own. It closes with that instance. */
export function openScheduler(db: Db, options: Partial<SchedulerOptions> = {}) {
  return new Scheduler({ pollIntervalMs: NO_POLLING, ...options, pubsub: options.pubsub ?? open(db) });
}

export function openQueues(db: Db, options: Partial<WorkQueuesOptions> = {}) {
  return new WorkQueues({ pollIntervalMs: NO_POLLING, ...options, pubsub: options.pubsub ?? open(db) });
}

/** A scheduler that has not been started, and a subscriber to the topic `t`. */
export async function setUpScheduler(options: Partial<SchedulerOptions> = {}, uri = STANDALONE, pubsubOptions = {}) {
  const db = freshDb(uri);
  const pubsub = open(db, pubsubOptions);
  const scheduler = openScheduler(db, { pubsub, ...options });
  const messages = pubsub.messages('t', { bufferSize: Infinity });
  await pubsub.ready();
  /** Everything that fires before a schedule which is due after `delayMs`. */
  const firedWithin = async (delayMs: number) => {
    await scheduler.schedule({ topic: 't', payload: 'last', delayMs });
    return takeUntilLast(messages);
  };
  return { db, pubsub, scheduler, messages, firedWithin };
}

export const timesOf = (messages: any[]) => messages.map(({ schedule }) => schedule.scheduledFor.getTime());
export const payloadsOf = (messages: any[]) => messages.map(({ payload }) => payload);
