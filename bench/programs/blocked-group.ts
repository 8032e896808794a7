// Finds the most index keys that any command for one job examines, beside a group whose first job waits for a retry.
import { once } from 'node:events';
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../scripts/child';
import { Counter, keepInFlight, percentile } from '../support/measure';
import { MongodbPubSub, WorkQueues } from '../support/ours';

const { uri, behind } = childConfig<{ uri: string; behind: number }>();
const db = new MongoClient(uri).db();
// No poll or sweep falls into a count.
const queues = new WorkQueues({
  pubsub: new MongodbPubSub({ connectionDb: db }),
  pollIntervalMs: 600_000,
  leaseMs: 600_000,
});
const handled = new Counter();
await queues.bind('q', 't');
await keepInFlight(
  2000,
  (n) => n <= behind,
  () => queues.publish('t', 'blocked', { group: 'blocked' }),
);
queues.work('q', (job) => (job.payload === 'blocked' ? job.retryAt(Date.now() + 3_600_000) : handled.add()));
await once(queues, 'failed');

const counts: number[] = [];
while (counts.length < 11) {
  await db.command({ profile: 2 });
  await queues.publish('t', 'free', { group: 'free' });
  await handled.reach(counts.length + 1);
  await db.command({ profile: 0 });
  const profile = db.collection<{ keysExamined?: number }>('system.profile');
  const commands = await profile.find({ ns: `${db.databaseName}.mubsub_jobs` }).toArray();
  counts.push(Math.max(...commands.map(({ keysExamined = 0 }) => keysExamined)));
  await profile.drop();
}
await tellParent(percentile(counts, 0.5));
