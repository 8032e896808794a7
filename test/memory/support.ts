import { setTimeout as sleep } from 'node:timers/promises';
import { type MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { createMemoryEvents, type MemoryEventsOptions } from '../../src/memory';
import { closeLater, freshDb, open } from '../support/harness';

export const START = Date.parse('2027-01-01T00:00:00Z');
export const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];

export async function memory(options: MemoryEventsOptions = {}) {
  return closeLater(await createMemoryEvents({ now: START, ...options }));
}

export interface World {
  pubsub: MongodbPubSub;
  scheduler: Scheduler;
  queues: WorkQueues;
  now: () => number;
  /** Lets at least so much time go by. */
  pass: (ms: number) => Promise<void>;
}

type Options = Pick<MemoryEventsOptions, 'pubsub' | 'scheduler' | 'queues'>;

export async function onMongodb(options: Options = {}): Promise<World> {
  const pubsub = open(freshDb(), options.pubsub);
  const queues = new WorkQueues({ ...options.queues, pubsub });
  const scheduler = new Scheduler({ ...options.scheduler, pubsub, queues });
  await scheduler.start();
  return { pubsub, scheduler, queues, now: Date.now, pass: (ms) => sleep(ms) };
}

export async function inMemory(options: Options = {}): Promise<World> {
  const events = await memory({ ...options, patienceMs: 100_000 });
  return { ...events, now: () => events.clock.now().getTime(), pass: events.clock.advance };
}

async function inMemoryOnRealTime(options: Options = {}): Promise<World> {
  return { ...(await memory({ ...options, now: undefined })), now: Date.now, pass: (ms) => sleep(ms) };
}

/** For `describe.each`. */
export const STORAGES = [
  ['MongoDB', onMongodb],
  ['memory', inMemory],
  ['memory with a real clock', inMemoryOnRealTime],
] as const;
