// graphql-mongodb-subscriptions 1.0.1 on driver 5. It reports each payload of 'numbers', and publishes on request.
import { setTimeout as sleep } from 'node:timers/promises';
import { MongodbPubSub } from 'graphql-mongodb-subscriptions';
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../../scripts/child';

const connectionDb = new MongoClient(childConfig<any>().uri).db();
const pubsub = await new Promise<MongodbPubSub>((resolve) => {
  const created = new MongodbPubSub({ connectionDb, connectionListener: () => resolve(created) });
});
await pubsub.subscribe('numbers', (payload) => void tellParent({ payload }));

// It is 'ready' before its cursor is open, and it skips ids below its anchor's, which a later second rules out.
let listening = false;
await pubsub.subscribe('probe', () => (listening = true));
while (!listening) await pubsub.publish('probe', 0).then(() => sleep(50));
await sleep(1001 - (Date.now() % 1000));

process.on('message', (payloads: unknown[]) => {
  void (async () => {
    for (const payload of payloads) await pubsub.publish('numbers', payload);
  })();
});
await tellParent('ready');
