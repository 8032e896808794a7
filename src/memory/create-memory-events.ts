import { checkFunction, checkNumber, checkOptions, describe, MAX_TIMER_MS, optional } from '../base/checks';
import { invalid, MongodbEventsError } from '../base/errors';
import { busOf } from '../bus/bus';
import { checkInstant } from '../calendar/instant';
import { MongodbPubSub } from '../pubsub/pubsub';
import type { AnyTopics, PubSubMongoDbOptions } from '../pubsub/types';
import type { AnyJobs, JobMap } from '../queues/job-types';
import { WorkQueues } from '../queues/work-queues';
import { Scheduler } from '../scheduler/scheduler';
import { createClock } from './clock';
import { readPublished } from './published';
import { Settler } from './settler';
import { MemoryDb } from './storage/db';
import { MemorySession } from './storage/session';
import { Storage } from './storage/storage';
import { Activities } from './time/activities';
import { ManualTimers } from './time/manual-timers';
import { createRuntime } from './time/runtime';
import { Turns } from './time/turns';
import type { MemoryEvents, MemoryEventsOptions } from './types';

/** Under the five seconds for which Jest and Vitest wait, so that a test shows our message and not theirs. */
const PATIENCE_MS = 3000;
/** The part of it that running handlers get at the close. The usual ten seconds would fail the test's clean-up. */
const CLOSING_SHARE = 1 / 3;

/** A `MongodbPubSub`, a started `Scheduler` and a `WorkQueues` that keep all in this process's memory. */
export async function createMemoryEvents<Topics extends object = AnyTopics, Jobs extends JobMap = AnyJobs>(
  options: MemoryEventsOptions = {},
): Promise<MemoryEvents<Topics, Jobs>> {
  checkMemoryOptions(options);
  const now = optional(checkInstant, 'now', options.now);
  const patienceMs = optional(checkNumber, 'patienceMs', options.patienceMs, 1, MAX_TIMER_MS) ?? PATIENCE_MS;

  const turns = new Turns();
  const activities = new Activities(patienceMs);
  const timers = now === undefined ? undefined : new ManualTimers(now, turns);
  const runtime = createRuntime(timers, turns, activities);
  const storage = new Storage(runtime.time, turns);
  const connectionDb = new MemoryDb(storage);
  const pubsub = new MongodbPubSub<Topics>({ ...options.pubsub, connectionDb }, { runtime });
  const bus = busOf(pubsub);
  const settler = new Settler(bus, storage, activities, patienceMs);

  const close = (): Promise<void> => pubsub.close({ timeoutMs: Math.ceil(patienceMs * CLOSING_SHARE) });

  try {
    const queues = new WorkQueues<Jobs>({ ...options.queues, pubsub });
    const scheduler = new Scheduler({ ...options.scheduler, pubsub, queues });
    await scheduler.start();
    return {
      ...{ pubsub, queues, close, [Symbol.asyncDispose]: close },
      scheduler: scheduler as MemoryEvents<Topics, Jobs>['scheduler'],
      clock: createClock(runtime.time, timers, settler),
      published: ((topic) => readPublished(bus, storage, topic)) as MemoryEvents<Topics>['published'],
      transaction: (work) =>
        MemorySession.transact(storage, checkFunction('The work', work) as (session: unknown) => never),
      settle: () => settler.settle(),
    };
  } catch (error) {
    await close();
    throw error;
  }
}

function checkMemoryOptions(options: MemoryEventsOptions): void {
  checkOptions('the options of createMemoryEvents', options, ['now', 'patienceMs', 'pubsub', 'scheduler', 'queues']);
  for (const name of ['pubsub', 'scheduler', 'queues'] as const) {
    const part: unknown = options[name] ?? {};
    if (typeof part === 'object' && !Array.isArray(part) && !('close' in part!)) continue;
    throw invalid(`${name} is ${describe(part)}. createMemoryEvents makes its own, so pass only the options for it.`);
  }
  const { connectionDb, uri, transport, retentionMs } = (options.pubsub ?? {}) as PubSubMongoDbOptions;
  const forServers = { connectionDb, uri, retentionMs, transport: transport === 'capped' ? undefined : transport };
  const [name] = Object.entries(forServers).find(([, value]) => value != null) ?? [];
  if (name === undefined) return;
  throw new MongodbEventsError(
    'UNSUPPORTED',
    `pubsub.${name} needs a MongoDB server, and createMemoryEvents has none. Leave it out.`,
  );
}
