// BSON values of each major version, on a Db of each driver.
import { followCollection } from '../../src';
import OldScheduler from '../../src/adapters/mongo-scheduler-more';
import { findDecoder } from '../../src/channel/find-decoder';
import { Codec } from '../../src/payload/codec';
import { cleanUp, closeLater, freshDb, next, open, STANDALONE } from '../support/harness';
import { DRIVERS, HEX, MAJORS, valuesOf } from './bson-majors';

describe.each(DRIVERS)('on driver $driver', ({ MongoClient, BSON }) => {
  const connect = () => closeLater(new MongoClient(STANDALONE)).db(freshDb().databaseName);

  it("a reader that leaves others' messages undecoded gives the classes of its own driver", async () => {
    const pubsub = open(connect());
    const iterator = pubsub.asyncIterator('mine');
    await pubsub.ready();
    const { id, decimal } = valuesOf(BSON);
    await Promise.all([pubsub.publish('other', 1), pubsub.publish('mine', [id, decimal])]);

    expect((await next(iterator)).map((value: object) => value.constructor)).toEqual([BSON.ObjectId, BSON.Decimal128]);
    expect(findDecoder(BSON.ObjectId)!(BSON.serialize({ id })).id).toBeInstanceOf(BSON.ObjectId);
  });

  describe.each(MAJORS)('values of bson $major', ({ bson }) => {
    it('are written as its own, also if they were copied before it was known', () => {
      let driver: any = undefined;
      const codec = new Codec(BSON, undefined, { driver: () => driver, warn: () => {} });
      const early = codec.encode(valuesOf(bson));
      driver = BSON;
      const own = codec.encode(valuesOf(BSON));

      for (const { message, types, bytes } of [early, codec.encode(valuesOf(bson))]) {
        expect(BSON.serialize(message)).toEqual(BSON.serialize(valuesOf(BSON)));
        expect(types).toEqual(own.types);
        expect(bytes).toBeGreaterThan(BSON.serialize(message).length);
      }
    });

    it('serve as a topic, and as the filter and the start of followCollection', async () => {
      const db = connect();
      const { id, long, decimal, uuid } = valuesOf(bson);
      const things = db.collection('things');
      await things.insertMany(
        [1, 2].map((n) => ({ ...valuesOf(BSON), _id: new BSON.ObjectId(HEX.slice(0, -1) + (6 + n)), n })),
      );
      const iterator = followCollection(things, { after: id, filter: { id: { $in: [id] }, long, decimal, uuid } });
      cleanUp(() => iterator.return());
      const pubsub = open(db);
      const messages = pubsub.messages(HEX);
      await pubsub.publish(id, 1);

      expect([(await next(iterator)).document.n, (await next(messages)).payload]).toEqual([2, 1]);
    });

    it('find events of the replacement of mongo-scheduler-more', async () => {
      const scheduler = closeLater(new OldScheduler(connect(), { doNotFire: true }));
      const { id, decimal } = valuesOf(bson);
      await scheduler.schedule({ name: 'a', id: new BSON.ObjectId(HEX), data: valuesOf(BSON).decimal });
      await scheduler.schedule({ name: 'b', id: HEX });

      expect(await scheduler.list({ query: { data: decimal } })).toMatchObject([{ name: 'a' }]);
      expect(await scheduler.findByStorageId({ id })).toHaveLength(2);
    });
  });

  it('followCollection goes on from a cursor that holds a UUID', async () => {
    const things = connect().collection<any>('things');
    await things.insertMany([1, 2].map((n) => ({ _id: new BSON.UUID(Buffer.alloc(16, n)), n })));
    const first = async (after: string) => {
      const iterator = followCollection(things, { after });
      cleanUp(() => iterator.return());
      return next(iterator);
    };

    expect((await first((await first('earliest')).cursor)).document.n).toBe(2);
  });
});
