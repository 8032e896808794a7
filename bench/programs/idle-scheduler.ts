// A started scheduler with little to do. It reports one figure about itself.
import { MongoClient } from 'mongodb';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { percentile } from '../support/measure';
import { MongodbPubSub, Scheduler } from '../support/ours';

export interface IdleConfig {
  uri: string;
  role: 'lateness' | 'add' | 'keys';
  /** Schedules to add, each due a little after the last has fired. */
  count?: number;
  /** Whether another process adds them. */
  remote?: boolean;
}

const { uri, role, count = 0, remote } = childConfig<IdleConfig>();
const client = new MongoClient(uri);
const db = client.db();
const pubsub = new MongodbPubSub({ connectionDb: db });
const scheduler = new Scheduler({ pubsub, pollIntervalMs: role === 'keys' ? 20 : 1000 });
const messages = pubsub.messages('soon');
await pubsub.ready();
if (role !== 'add') await scheduler.start();

if (role === 'lateness' || role === 'add') {
  await tellParent('ready');
  if (role === 'add') await hearParent();
  const lateness: number[] = [];
  for (let n = 0; n < count; n++) {
    if (!remote) await scheduler.schedule({ topic: 'soon', delayMs: 5 + (n % 20) });
    const { schedule } = (await messages.next()).value as { schedule: { scheduledFor: Date } };
    lateness.push(performance.timeOrigin + performance.now() - schedule.scheduledFor.getTime());
  }
  // The first few pay for compiling the code.
  await tellParent(percentile(lateness.slice(count / 10), 0.99));
} else {
  await db.command({ profile: 2 });
  const checks = (): Promise<{ keysExamined: number }[]> =>
    db
      .collection('system.profile')
      .find({ 'command.find': 'mubsub_schedules' })
      .project<{ keysExamined: number }>({ keysExamined: 1 })
      .toArray();
  await scheduler.schedule({ topic: 'soon', delayMs: 500 });
  await messages.next();
  await db.command({ profile: 0 });
  const keys = (await checks()).map(({ keysExamined }) => keysExamined);
  await tellParent(percentile(keys, 0.5));
}
