import { type PubSubEngine as Engine2, withFilter as withFilter2 } from 'graphql-subscriptions';
import { type PubSubEngine as Engine3, withFilter as withFilter3 } from 'graphql-subscriptions-3';
import type { Db as Db6 } from 'mongodb-6';
import type { Connection } from 'mongoose';
import { MongodbPubSub, PubSubAsyncIterator, withFilter } from 'graphql-mongodb-events';
import { exactly } from './exactly';

interface Topics {
  order: { id: number };
  ping: string;
}

declare const db: Db6;
declare const connection: Connection;
const untyped = new MongodbPubSub({ connectionDb: db });
const typed = new MongodbPubSub<Topics>({ connectionDb: connection });

export const engines2: Engine2[] = [untyped, typed];
export const engines3: Engine3[] = [untyped, typed];
export const wrapped = [...engines2, ...engines3].map((engine) => new PubSubAsyncIterator<number>(engine, 'order'));

withFilter2(
  () => typed.asyncIterator('order'),
  () => true,
);
withFilter3<Topics['order']>(
  () => typed.asyncIterableIterator('order'),
  (order) => order?.id === 1,
);
withFilter(
  () => typed.asyncIterator('order'),
  (order) => exactly<{ id: number }>()(order),
);

// As applications of graphql-mongodb-subscriptions write it.
void untyped.publish<{ id: number }>('order', { id: 1 });
void untyped.subscribe<{ id: number }>('order', (order) => order.id);
untyped.asyncIterator<{ id: number }>(['order', 'ping']);
void untyped.subscribe('order', () => {}, { mine: true });
untyped.asyncIterator('order', {});

void typed.publish('order', { id: 1 });
void typed.subscribe('order', (order) => exactly<{ id: number }>()(order));
for await (const order of typed.asyncIterableIterator('order')) exactly<{ id: number }>()(order);
for await (const either of typed.asyncIterator(['order', 'ping'])) exactly<{ id: number } | string>()(either);
for await (const message of typed.messages('*', { pattern: true })) {
  if (message.topic === 'ping') exactly<string>()(message.payload);
}

// @ts-expect-error: no such topic
void typed.publish('ordr', { id: 1 });
// @ts-expect-error: the payload of another topic
void typed.publish('order', 'text');
// @ts-expect-error: a wrong field
void typed.publish('order', { id: '1' });
// @ts-expect-error: no such topic
void typed.subscribe('ordr', () => {});
// @ts-expect-error: a wrong payload
void typed.subscribe('order', (order: string) => order);
// @ts-expect-error: no such topic
typed.asyncIterator('ordr');
// @ts-expect-error: no such topic
typed.asyncIterableIterator(['order', 'ordr']);
// @ts-expect-error: no such topic
typed.messages('ordr');
