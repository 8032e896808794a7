import { MongodbPubSub } from 'graphql-mongodb-events';
import { importAgendaJobs } from 'graphql-mongodb-events/agenda';
import { publishChanges } from 'graphql-mongodb-events/changes';
import { createDashboard } from 'graphql-mongodb-events/dashboard';
import { MongodbEmitter } from 'graphql-mongodb-events/emitter';
import { createMemoryEvents } from 'graphql-mongodb-events/memory';
import Scheduler from 'graphql-mongodb-events/mongo-scheduler-more';
import { instrument, monitor } from 'graphql-mongodb-events/opentelemetry';

const pubsub = new MongodbPubSub<{ order: number }>();
void pubsub.publish('order', 1);
// @ts-expect-error: a wrong payload
void pubsub.publish('order', 'one');
createDashboard({ pubsub, authorize: ({ headers }) => (headers.cookie ? 'read' : false) });
// @ts-expect-error: no authorize
createDashboard({ pubsub });
instrument(pubsub)();
monitor(pubsub, { maxCount: 1000 })();
declare const db: import('mongodb').Db;
// @ts-expect-error: no scheduler and no queues
void importAgendaJobs(db, {});
declare const orders: import('mongodb').Collection<{ total: number }>;
void publishChanges(orders, {
  pubsub,
  name: 'orders',
  topic: 'order',
  payload: ({ document }) => document?.total.toFixed(),
});
void createMemoryEvents<{ order: number }>({ now: 0 }).then(({ published }) => {
  published('order')[0]?.payload.toFixed();
  // @ts-expect-error: a wrong topic
  published('other');
});
new MongodbEmitter({ pubsub }).emit('order', 1);
void new Scheduler('mongodb://127.0.0.1/app')
  .list()
  .then(() => Scheduler.importScheduledEvents('mongodb://127.0.0.1/app'));
