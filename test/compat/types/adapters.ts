import { on, once } from 'node:events';
import { followCollection, MongodbPubSub } from 'graphql-mongodb-events';
import { MongodbEmitter } from 'graphql-mongodb-events/emitter';
import Scheduler from 'graphql-mongodb-events/mongo-scheduler-more';
import type { Collection } from 'mongodb-6';
import { exactly } from './exactly';

const pubsub = new MongodbPubSub<{ order: number }>();
const emitter = new MongodbEmitter<{ paid: [id: string, cents: number]; ping: [] }>({ pubsub });
emitter.emit('paid', 'a', 1);
emitter.emit('ping');
emitter.on('paid', (id, cents) => exactly<string>()(id) && exactly<number>()(cents));
emitter.on('error', (error) => exactly<Error>()(error));
await once(emitter, 'paid');
on(emitter, 'ping');
await once(new MongodbEmitter({ pubsub }), 'anything');

// @ts-expect-error: no such event
emitter.emit('pad', 'a', 1);
// @ts-expect-error: a missing argument
emitter.emit('paid', 'a');
// @ts-expect-error: a wrong argument
emitter.on('paid', (id: number) => id);

declare const orders: Collection<{ total: number }>;
for await (const { document } of followCollection(orders)) exactly<number>()(document.total);

const scheduler = new Scheduler('mongodb://127.0.0.1/app', { useNewUrlParser: true });
exactly<number>()((await scheduler.remove({ name: 'a' })).deletedCount);
exactly<string>()((await scheduler.list())[0]!.name);
scheduler.list({}, (_, events) => exactly<number>()(events!.length));
scheduler.enable((error) => exactly<Error | null>()(error));
// @ts-expect-error: no name
scheduler.schedule({ after: new Date() });
