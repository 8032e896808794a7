import type { ClientSession, Db } from 'mongodb';
import { type PublishChangesOptions, publishChanges } from '../../src/changes';
import { closeLater, freshDb, open, record, REPLICA_SET, takeUntilLast, until } from '../support/harness';

export function commit<T>(db: Db, work: (session: ClientSession) => Promise<T>): Promise<T> {
  return db.client.withSession(async (session) => {
    let result: T;
    await session.withTransaction(async () => (result = await work(session)));
    return result!;
  });
}

export async function abort(db: Db, work: (session: ClientSession) => Promise<unknown>) {
  const aborted = commit(db, (session) => work(session).then(() => Promise.reject(new Error('On purpose.'))));
  await expect(aborted).rejects.toThrow('On purpose.');
}

/** An instance with a subscriber to the topic `t`, and the collection `orders`. */
export async function setUp(db = freshDb(REPLICA_SET), options = {}) {
  const pubsub = open(db, options);
  const [errors, gaps, warnings] = ['error', 'gap', 'warning'].map((event) => record(pubsub, event)) as [
    any[],
    any[],
    any[],
  ];
  const received = pubsub.asyncIterator<any>('t', { bufferSize: Infinity });
  await pubsub.ready();
  const orders = db.collection<any>('orders');
  return {
    ...{ db, pubsub, errors, gaps, warnings, received, orders },
    feed: async (more: Partial<PublishChangesOptions> = {}) =>
      closeLater(await publishChanges(orders, { pubsub, name: 'orders', topic: 't', ...more })),
    /** For a feed whose payload is the id: all that comes before one more insert. */
    idsSoFar: async () => {
      await orders.insertOne({ _id: 'last' });
      return takeUntilLast(received);
    },
    /** All that comes before one more transaction's message. */
    committedSoFar: async () => {
      await commit(db, (session) => pubsub.publish('t', 'last', { session }));
      return takeUntilLast(received);
    },
  };
}

export const byId = { payload: ({ id }: any) => id };

/** Resolves with the token of the relay's lease, once a process holds it. */
export function leaseOf(db: Db, _id = 'feed orders'): Promise<string> {
  return until(async () => (await db.collection<any>('mubsub_relays').findOne({ _id }))?.lease);
}
