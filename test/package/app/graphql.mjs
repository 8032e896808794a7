// An ES module and a CommonJS module in one application share one instance.
import { createRequire } from 'node:module';
import { MongodbPubSub } from 'graphql-mongodb-events';
import { createEventsSchema } from 'graphql-mongodb-events/graphql';

const require = createRequire(import.meta.url);
const pubsub = new MongodbPubSub({ uri: process.argv[2] });
const scheduler = new (require('graphql-mongodb-events').Scheduler)({ pubsub });
for (const create of [createEventsSchema, require('graphql-mongodb-events/graphql').createEventsSchema]) {
  if (!create({ pubsub, scheduler, authorize: () => true }).resolvers.Subscription) throw new Error('No resolvers.');
}
await pubsub.close();
console.log('done');
