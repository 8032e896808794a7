// One process with a subscriber, a scheduler and a worker. It counts what it asks of the database.
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../scripts/child';
import { load } from '../support/builds';
import { Counter, percentile } from '../support/measure';

export interface CommandsConfig {
  uri: string;
  work: 'job' | 'schedule' | 'idle';
  isRelease: boolean;
  quick: boolean;
}

/** Long enough for every command that a piece of work causes. */
const SETTLE_MS = 120;

const { uri, work, isRelease, quick } = childConfig<CommandsConfig>();
const { MongodbPubSub, Scheduler, WorkQueues } = await load(isRelease);
const client = new MongoClient(uri, { monitorCommands: true });
const pubsub = new MongodbPubSub({ connectionDb: client.db() });
const queues = new WorkQueues({ pubsub });
const scheduler = new Scheduler({ pubsub, queues });
const handled = new Counter();
await Promise.all([queues.bind('q', 'job'), pubsub.subscribe('schedule', () => handled.add()), scheduler.start()]);
queues.work('q', () => handled.add());
await sleep(quick ? 0 : 2000);

let commands = 0;
client.on('commandStarted', () => commands++);
if (work === 'idle') {
  const seconds = quick ? 0.1 : 30;
  await sleep(seconds * 1000);
  await tellParent(commands / seconds);
} else {
  const counts: number[] = [];
  while (counts.length < (quick ? 1 : 21)) {
    commands = 0;
    await (work === 'job' ? queues.publish('job') : scheduler.schedule({ topic: 'schedule', delayMs: 20 }));
    await handled.reach(counts.length + 1);
    await sleep(SETTLE_MS);
    counts.push(commands);
  }
  // The median leaves out the idle commands that fall in between.
  await tellParent(percentile(counts, 0.5));
}
