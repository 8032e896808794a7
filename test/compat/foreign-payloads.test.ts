// Payloads and sources that hold BSON values of each major version, on a Db of each driver.
import { createRequire } from 'node:module';
import dayjs from 'dayjs';
import mongoose from 'mongoose';
import { unpackRelease } from '../../scripts/release';
import * as current from '../../src';
import OldScheduler from '../../src/adapters/mongo-scheduler-more';
import { closeLater, freshDb, next, open, record, STANDALONE, take, uriOf } from '../support/harness';
import { openQueues, openScheduler, setUpScheduler } from '../support/scheduling';
import { DRIVERS, HEX, MAJORS, valuesOf } from './bson-majors';

const released: typeof current = createRequire(__filename)(`${unpackRelease('first')}/index.cjs`);

describe.each(DRIVERS)('on driver $driver', ({ MongoClient, BSON }) => {
  const connect = () => closeLater(new MongoClient(STANDALONE)).db(freshDb().databaseName);

  it.each(MAJORS)('values of bson $major are taken in payloads, results and sources', async ({ bson }) => {
    const db = connect();
    const values = valuesOf(bson);
    const pubsub = open(db);
    const received = pubsub.asyncIterator('t');
    await Promise.all([pubsub.publish('t', values), pubsub.publish('t', valuesOf(BSON))]);
    const [arrived, expected] = await take(received, 2);
    expect(arrived).toEqual(expected);

    const [queues, scheduler] = [openQueues(db, { pubsub }), openScheduler(db, { pubsub })];
    await queues.bind('q', 'job');
    queues.work('q', ({ payload }) => [payload, values]);
    expect(await queues.request('job', values)).toEqual([expected, expected]);

    await db.collection('things').insertOne({ _id: new BSON.ObjectId(HEX), long: valuesOf(BSON).long });
    const sources = [{ id: values.id }, { query: { long: { $in: [values.long] } } }];
    await scheduler.scheduleMany(
      sources.map((source) => ({ topic: 't', payload: values, source: { collection: 'things', ...source } })),
    );
    expect(await scheduler.list({ source: { id: values.id } })).toHaveLength(1);
    await scheduler.start();
    for (const { payload, documents } of await take(received, 2)) {
      expect([payload, documents.length]).toEqual([expected, 1]);
    }
  });

  it('a schedule keeps the hash that the release gave it, and the classes of its values', async () => {
    const db = connect();
    const payload = { ...valuesOf(BSON), uuid: new BSON.UUID() };
    const definition = { key: 'k', topic: 't', cron: '@daily', payload, source: { collection: 'c', id: payload.id } };
    const hashBy = async ({ MongodbPubSub, Scheduler }: typeof current) => {
      const scheduler = new Scheduler({ pubsub: closeLater(new MongodbPubSub({ connectionDb: db })) });
      expect((await scheduler.schedule(definition)).payload.id).toStrictEqual(payload.id);
      return (await db.collection('mubsub_schedules').findOneAndDelete({ topic: 't' }))!.hash;
    };

    expect(await hashBy(current)).toBe(await hashBy(released));
  });
});

it('takes a Mongoose 8 document, and its id, on a Db of driver 7', async () => {
  const db = freshDb();
  const connection = closeLater(mongoose.createConnection(uriOf(STANDALONE, db)));
  const Order = connection.model('Order', new mongoose.Schema({ total: 'Decimal128', lines: [{ sku: String }] }));
  const order = await Order.create({ total: '1.10', lines: [{ sku: 's' }] });
  const stored = await db.collection('orders').findOne();
  const pubsub = open(db);
  const received = pubsub.asyncIterator('t');
  const scheduler = closeLater(new OldScheduler(db));
  await pubsub.publish('t', order);
  await scheduler.schedule({ name: 'order', id: order._id, collection: 'orders' });

  expect(await next(received)).toEqual(stored);
  expect(await new Promise((resolve) => scheduler.once('order', (_, docs) => resolve(docs)))).toEqual([stored]);
});

it("reads a date library's value in a source's query as a date", async () => {
  const { db, scheduler, messages } = await setUpScheduler();
  await db.collection('things').insertOne({ at: new Date(5) });
  await scheduler.schedule({ topic: 't', source: { collection: 'things', query: { at: { $lt: dayjs() } } } });
  await scheduler.start();

  expect((await next(messages)).payload.documents).toHaveLength(1);
});

it('warns once of an instance that arrives empty', async () => {
  class Money {
    get cents() {
      return 1;
    }
  }
  const pubsub = open(freshDb());
  const warnings = record(pubsub, 'warning');
  await pubsub.publish('t', [new Money(), new Money()]);

  expect(warnings).toHaveLength(1);
});
