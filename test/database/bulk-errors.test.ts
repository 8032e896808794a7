// A bulk write wraps the error that stopped it, and older drivers drop that error's name.
import { ObjectId } from 'mongodb';
import { isBsonError, isClientClosed, isServerMissing, isTransient } from '../../src/database/driver-errors';
import { freshDb, STANDALONE, throughProxy } from '../support/harness';

it('tells apart what has stopped a bulk write', async () => {
  const options = { serverSelectionTimeoutMS: 1000, maxPoolSize: 1, waitQueueTimeoutMS: 1000, retryWrites: false };
  const { proxy, db } = await throughProxy(STANDALONE, freshDb(), options);
  const kindsOf = (document: object = {}) =>
    db
      .collection('things')
      .insertMany([document])
      .catch((error) =>
        Object.entries({ isBsonError, isTransient, isServerMissing, isClientClosed }).flatMap(([name, test]) =>
          test(error) ? name : [],
        ),
      );
  await db.collection<any>('things').insertOne({ _id: 1 });

  expect(await kindsOf({ _id: 1 })).toEqual([]);
  expect(await kindsOf({ id: Object.create(new ObjectId(), { _bsontype: { value: 'Int16' } }) })).toEqual([
    'isBsonError',
  ]);

  const [held, delayed] = [proxy.delayRequest('things'), kindsOf()];
  await held;
  expect(await kindsOf()).toEqual(['isTransient']);
  proxy.cut({ refuse: true });
  expect(await delayed).toEqual(['isTransient']);
  expect(await kindsOf()).toEqual(['isTransient', 'isServerMissing']);

  await db.client.close();
  expect(await kindsOf()).toEqual(['isClientClosed']);
});
