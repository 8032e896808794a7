import { withFilter as withFilter2 } from 'graphql-subscriptions';
import { withFilter as withFilter3 } from 'graphql-subscriptions-3';
import * as driver6 from 'mongodb-6';
import mongoose from 'mongoose';
import * as driver7 from '../../node_modules/mongodb';
import { followCollection, Scheduler, WorkQueues } from '../../src';
import OldScheduler from '../../src/adapters/mongo-scheduler-more';
import {
  cleanUp,
  closeLater,
  freshDb,
  next,
  nextEvent,
  open,
  range,
  record,
  REPLICA_SET,
  STANDALONE,
  take,
  TRANSPORTS,
  until,
  uriOf,
} from '../support/harness';

const CONNECTIONS = [
  {
    name: 'driver 6',
    connect: (uri: string) => closeLater(new driver6.MongoClient(uri)).db(),
    ObjectId: driver6.ObjectId,
  },
  {
    name: 'driver 7',
    connect: (uri: string) => closeLater(new driver7.MongoClient(uri)).db(),
    ObjectId: driver7.ObjectId,
  },
  {
    name: 'Mongoose 8',
    connect: (uri: string) => closeLater(mongoose.createConnection(uri)),
    ObjectId: mongoose.Types.ObjectId,
  },
];

describe.each(TRANSPORTS)('the $transport transport', ({ transport, uri }) => {
  describe.each(CONNECTIONS)('on $name', ({ connect, ObjectId }) => {
    const connection = (): any => connect(uriOf(uri, freshDb(uri)));

    it('publishes, replays, schedules and works', async () => {
      const pubsub = open(connection(), { transport });
      const payload = { id: new ObjectId(), at: new Date(5), bytes: Buffer.from('a'), big: 2n ** 60n };
      const messages = pubsub.messages('order');
      const queues = new WorkQueues({ pubsub });
      const scheduler = new Scheduler({ pubsub, queues });
      await Promise.all([scheduler.start(), queues.bind('billing', 'bill')]);
      queues.work('billing', (job) => pubsub.publish('order', job.payload));

      await pubsub.publish('order', payload, { key: 'k' });
      await scheduler.schedule({ topic: 'bill', payload, delayMs: 10, deliverTo: 'queues' });
      const received = await take(messages, 2);

      expect(received.map((message) => message.payload)).toEqual([payload, payload]);
      expect(await next(pubsub.asyncIterator('order', { after: received[0]!.cursor }))).toEqual(payload);
    });

    it('follows a collection and resumes', async () => {
      const collection = connection().collection('things');
      await collection.insertMany(range(3).map((n) => ({ n })));
      const numbers = [];
      for (let after = 'earliest'; numbers.length < 3;) {
        const iterator = followCollection<any>(collection, { after });
        cleanUp(() => iterator.return());
        const { document, cursor } = await next(iterator);
        numbers.push(document.n);
        after = cursor;
      }

      expect(numbers).toEqual(range(3));
    });
  });
});

// Mongoose 8 has driver 6.20. The latest releases of drivers 6 and 7 ignore the option.
describe('a client with timeoutMS', () => {
  const Client: any = mongoose.mongo.MongoClient;
  const connect = (uri: string, timeoutMS: number) =>
    closeLater(new Client(uriOf(uri, freshDb(uri)), { timeoutMS, monitorCommands: true })).db();

  it.each(TRANSPORTS)('delivers on the $transport transport, also after a wait', async ({ transport, uri }) => {
    const db = connect(uri, 1000);
    const pubsub = open(db, { transport });
    const replies = record(db.client, 'commandSucceeded');
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    await until(() => replies.some(({ reply }) => reply.cursor?.nextBatch?.length === 0));
    await pubsub.publish('t', 1);

    expect(await next(iterator)).toBe(1);
    expect(pubsub.stats().reconnects).toBe(0);
  });

  it('commits messages, schedules and jobs in withTransaction', async () => {
    const db = connect(REPLICA_SET, 20_000);
    const pubsub = open(db, { transport: 'change-stream' });
    const [queues, scheduler] = [new WorkQueues({ pubsub }), new Scheduler({ pubsub })];
    const iterator = pubsub.asyncIterator('t');
    await Promise.all([scheduler.start(), queues.bind('q', 'job'), pubsub.ready()]);
    queues.work('q', ({ payload }) => pubsub.publish('t', payload));
    await db.client.withSession((session: any) =>
      session.withTransaction(async () => {
        await pubsub.publish('t', 'message', { session, key: 'k' });
        await scheduler.schedule({ topic: 't', payload: 'schedule' }, { session });
        await queues.publish('job', 'job', { session, key: 'k' });
      }),
    );

    expect((await take(iterator, 3)).sort()).toEqual(['job', 'message', 'schedule']);
  });

  it('reads a source that takes longer than that', async () => {
    const db = connect(STANDALONE, 500);
    const pubsub = open(db);
    const scheduler = new Scheduler({ pubsub });
    const iterator = pubsub.asyncIterator('t');
    await db.collection('things').insertOne({ n: 1 }, { timeoutMS: 20_000 });
    await scheduler.start();
    await scheduler.schedule({ topic: 't', source: { collection: 'things', query: { $where: 'sleep(700) || true' } } });

    expect((await next(iterator)).documents).toHaveLength(1);
  });
});

describe('Mongoose 8', () => {
  function setUp() {
    const connection = closeLater(mongoose.createConnection(uriOf(TRANSPORTS[0].uri, freshDb())));
    const schema = new mongoose.Schema(
      { title: String, at: Date, tags: [String], lines: [{ sku: String }], notes: { type: Map, of: String } },
      { virtuals: { label: { get: () => 'virtual' } } },
    );
    return { connection, Order: connection.model('Order', schema) };
  }

  it('has a copy of the driver that is not ours', () => {
    expect(() => driver7.BSON.serialize({ id: new mongoose.Types.ObjectId() })).toThrow('BSON version');
  });

  it('sends a document as its stored fields, which hydrate restores', async () => {
    const { connection, Order } = setUp();
    const pubsub = open(connection as any);
    const orders = pubsub.asyncIterator('order');
    const order = await Order.create({
      title: 'a',
      at: new Date(5),
      tags: ['x'],
      lines: [{ sku: 's' }],
      notes: { k: 'v' },
    });
    await pubsub.publish('order', { order, tags: order.tags });
    await pubsub.publish('order', order.toObject({ virtuals: true, flattenMaps: true }));

    const [plain, withVirtuals] = await take(orders, 2);
    expect(plain).toEqual({ order: await Order.findOne().lean(), tags: ['x'] });
    expect(Order.hydrate(plain.order).id).toBe(order.id);
    expect(withVirtuals).toMatchObject({ id: order.id, label: 'virtual' });
  });

  it("follows a model's collection", async () => {
    const { Order } = setUp();
    const iterator = followCollection(Order.collection, { pollIntervalMs: 10 });
    cleanUp(() => iterator.return());
    await iterator.ready();
    await Order.create({ title: 'a' });

    expect((await next(iterator)).document).toMatchObject({ title: 'a' });
  });

  it('serves the replacement of mongo-scheduler-more', async () => {
    const { connection, Order } = setUp();
    const scheduler = closeLater(new OldScheduler(connection));
    const { _id: id } = await Order.create({ title: 'a' });
    await scheduler.schedule({ name: 'order', id, collection: 'orders' });
    expect(await scheduler.findByStorageId({ id: id.toHexString() })).toHaveLength(1);

    expect((await nextEvent(scheduler, 'order')).storage.id).toEqual(id);
  });
});

it.each([
  [2, withFilter2],
  [3, withFilter3],
])('works with withFilter of graphql-subscriptions %d', async (_, withFilter: any) => {
  const pubsub = open(freshDb());
  const subscribe = withFilter(
    () => pubsub.asyncIterableIterator('n'),
    (n: number) => n % 2 === 1,
  );
  const odd = await subscribe();
  for (const n of range(4)) void pubsub.publish('n', n);

  expect(await take(odd, 2)).toEqual([1, 3]);
  await odd.return();
  expect(pubsub.stats().subscribers).toBe(0);
});
