// Publishes and works two jobs and one that depends on them, and dies as the database acknowledges its n-th write of jobs.
import { MongoClient } from 'mongodb';
import { childConfig } from '../../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../../src';

const { uri, queue, dieAt, fails } = childConfig<any>();
const client = new MongoClient(uri, { monitorCommands: true });
const writes = new Set<number>();
let count = 0;
client.on('commandStarted', ({ command, requestId }) => {
  if ((command.insert ?? command.update ?? command.findAndModify) === 'mubsub_jobs') writes.add(requestId);
});
client.on('commandSucceeded', ({ requestId }) => {
  if (writes.has(requestId) && ++count === dieAt) process.kill(process.pid, 'SIGKILL');
});

const queues = new WorkQueues({ pubsub: new MongodbPubSub({ connectionDb: client.db() }), leaseMs: 500 });
const parts = await Promise.all([1, 2].map((n) => queues.publish(queue, n)));
const [join] = await queues.publish(queue, 'join', { dependsOn: parts });
queues.work(queue, async (job) => {
  if (job.payload === 'join') return (await job.dependencies()).map(({ result }) => result);
  return fails && job.payload === 2 ? job.giveUp() : job.payload;
});
await join!.result().catch(() => {});
await queues.close();
process.exit(0);
