import { MongodbPubSub } from 'graphql-mongodb-events';
import { MongodbEmitter } from 'graphql-mongodb-events/emitter';
import Scheduler from 'graphql-mongodb-events/mongo-scheduler-more';

const pubsub = new MongodbPubSub<{ order: number }>();
void pubsub.publish('order', 1);
// @ts-expect-error: a wrong payload
void pubsub.publish('order', 'one');
new MongodbEmitter({ pubsub }).emit('order', 1);
void new Scheduler('mongodb://127.0.0.1/app')
  .list()
  .then(() => Scheduler.importScheduledEvents('mongodb://127.0.0.1/app'));
