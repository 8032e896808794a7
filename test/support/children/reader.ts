import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';

const { count, after, ...options } = childConfig<any>();
const pubsub = new MongodbPubSub(options);
const iterator = pubsub.asyncIterator('numbers', { after });
await pubsub.ready();
await tellParent('ready');

const received = [];
for await (const payload of iterator) if (received.push(payload) === count) break;
await tellParent(received);
await pubsub.close();
