// Runs the feed `orders`, or commits one message. With `haltAt`, it kills or freezes itself at that step.
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../../src';
import { publishChanges } from '../../../src/changes';

const { uri, role = 'feed', leaseMs, haltAt, signal = 'SIGKILL', deliverTo, whole } = childConfig<any>();
const client = new MongoClient(uri, { monitorCommands: haltAt !== undefined });
const db = client.db();
const pubsub = new MongodbPubSub({ connectionDb: db }).on('error', () => {});

let hasHalted = false;
function halt(step: string) {
  if (step !== haltAt || hasHalted) return;
  hasHalted = true;
  process.kill(process.pid, signal);
}

const names = new Map<number, string>();
client.on('commandStarted', ({ requestId, command }) => {
  const isPublish = command.insert === 'mubsub' ? command.documents[0].keys : command.insert === 'mubsub_jobs';
  if (isPublish) names.set(requestId, 'published');
  if (command.commitTransaction) names.set(requestId, 'committed');
  if (isPublish) halt('publishing');
});
client.on('commandSucceeded', ({ requestId }) => halt(names.get(requestId) ?? ''));

if (role === 'feed') {
  await publishChanges(db.collection('orders'), {
    ...{ pubsub, leaseMs, name: 'orders', topic: 't' },
    payload: (change) => (halt('reading'), whole ? change : (change.updatedFields?.n ?? change.id)),
    ...(deliverTo && { deliverTo, queues: new WorkQueues({ pubsub }) }),
  });
  await tellParent('ready');
} else {
  await client.withSession((session) =>
    session.withTransaction(async () => {
      for (const n of [0, 1, 2]) await pubsub.publish('t', n, { session });
    }),
  );
  if (role === 'script') await pubsub.close().then(() => process.exit());
}
