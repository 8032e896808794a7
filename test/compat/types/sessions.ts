import type { ClientSession as Session6, Collection as Collection6, ObjectId as ObjectId6 } from 'mongodb-6.0';
import type mongoose from 'mongoose';
import {
  followCollection,
  type JobOptions,
  type MongodbPubSub,
  type PublishOptions,
  type Scheduler,
  type WorkQueues,
} from 'graphql-mongodb-events';
import type OldScheduler from 'graphql-mongodb-events/mongo-scheduler-more';
import type { ClientSession, Collection } from '../../../node_modules/mongodb';

declare const [pubsub, scheduler, queues, old]: [MongodbPubSub, Scheduler, WorkQueues, OldScheduler];
declare const sessions: [mongoose.ClientSession, Session6, ClientSession];
declare const ids: [mongoose.Types.ObjectId, ObjectId6];
declare const [collection, collection6]: [Collection, Collection6];

for (const session of sessions) {
  void pubsub.publish('t', 1, { session });
  void queues.publish('t', 1, { session });
  void scheduler.schedule({ topic: 't' }, { session });
  void scheduler.scheduleMany([], { session });
}
for (const id of ids) {
  void scheduler.schedule({ topic: 't', source: { collection: 'c', id } });
  void scheduler.list({ source: { id } });
  void old.remove({ name: 'n', eventId: id });
  followCollection(collection6, { after: id, filter: { _id: id } });
}
export const forMongoose: JobOptions<mongoose.ClientSession> = { session: sessions[0] };

// The options' own session is still that of the installed driver.
export const save = ({ session }: PublishOptions | JobOptions) => collection.insertOne({}, { session });

// @ts-expect-error: no session
void pubsub.publish('t', 1, { session: {} });

// As a listener, it takes whatever it is given.
export const listener: (signal: string) => unknown = pubsub.close.bind(pubsub);
void pubsub.close({ timeoutMs: 1 });

// So do the methods that take a session after a key or a filter.
void ['k'].map(scheduler.cancel.bind(scheduler));
void ['k'].map(scheduler.pause.bind(scheduler));
void ['k'].map(scheduler.resume.bind(scheduler));
void [{ topic: 't' }].map(scheduler.cancelMany.bind(scheduler));
void [{ id: 'a' }].map(queues.cancel.bind(queues));
void [{ id: 'a' }].map(queues.remove.bind(queues));
void scheduler.cancel.bind(scheduler)('k', { session: sessions[0] });
