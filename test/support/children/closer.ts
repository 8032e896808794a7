// Publishes without awaiting, closes, and must then exit unaided.
import { MongoClient } from 'mongodb';
import { childConfig, hearParent, tellParent } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';

const { uri, transport, ownClient, when } = childConfig<any>();
const client = ownClient ? undefined : new MongoClient(uri);
const pubsub = new MongodbPubSub({ transport, ...(client ? { connectionDb: client.db() } : { uri }) });
pubsub.on('error', () => {});
void pubsub.subscribe('numbers', () => {});
const pending = pubsub.asyncIterator('idle').next();

if (when !== 'before readiness') await pubsub.ready();
if (when === 'mid-retry') {
  const reconnecting = new Promise((resolve) => pubsub.once('status', resolve));
  await tellParent('ready');
  await reconnecting;
}
if (when === 'client only') {
  await tellParent('ready');
  await hearParent();
} else {
  for (let n = 0; n < 100; n++) void pubsub.publish('numbers', n);
  await pubsub.close();
  await pending;
}
await client?.close();
