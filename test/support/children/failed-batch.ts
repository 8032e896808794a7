// Publishes a batch that the driver refuses, without awaiting it. The database fails while each message is tried alone.
import { MongoClient, ObjectId } from 'mongodb';
import { childConfig, hearParent, tellParent } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';

const client = new MongoClient(childConfig<any>().uri);
const pubsub = new MongodbPubSub({ connectionDb: client.db() });
const seen: string[] = [];
pubsub.on('error', (error) => seen.push(`error ${error.name}`));
process.on('unhandledRejection', (error: any) => seen.push(`unhandled ${error.name}`));
await pubsub.ready();
await tellParent('ready');
await hearParent();

const refused = Object.assign(Object.create(ObjectId.prototype), { toBSON: () => 1, toHexString: () => 'no id' });
void pubsub.publish('t', refused);
void pubsub.publish('t', { $key: 1 });
await pubsub.close();
setImmediate(() => void tellParent({ seen, backlog: pubsub.stats().backlog }));
