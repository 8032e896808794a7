import { freePort } from '../../scripts/ports';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { followCollection } from '../../src';
import {
  connect,
  failure,
  freshDb,
  killCursors,
  next,
  openCursors,
  range,
  REPLICA_SET,
  STANDALONE,
  stopLater,
  throughProxy,
  until,
} from '../support/harness';
import { documents, follow, insert, METHODS, numbers, things } from './support';

describe.each(METHODS)('followCollection by $method', ({ uri, options }) => {
  it('yields what was inserted during a network cut, once', async () => {
    const direct = freshDb(uri);
    const collection = await direct.createCollection<any>('things', options);
    await insert(collection, 1500);
    const { proxy, db } = await throughProxy(uri, direct, { minHeartbeatFrequencyMS: 20 });
    const iterator = await follow(things(db), { after: 'earliest' });
    const before = await numbers(iterator, 10);

    proxy.cut({ refuse: true });
    await insert(collection, 500, 1500);
    proxy.restore();
    const during = await numbers(iterator, 1990);
    proxy.cut();
    await insert(collection, 1, 2000);

    expect([...before, ...during, ...(await numbers(iterator, 1))]).toEqual(range(2001));
  });

  it('throws CLOSED when the application closes the client', async () => {
    const collection = await freshDb(uri).createCollection<any>('things', options);
    await insert(collection, 1);
    const db = connect(uri, collection.dbName);
    const iterator = await follow(things(db));
    await db.client.close();

    await expect(iterator.next()).rejects.toEqual(failure('CLOSED', 'client was closed'));
  });
});

describe.each(METHODS.slice(0, 2))('the cursor of followCollection by $method', ({ uri, options }) => {
  async function setUp(onGap?: 'continue') {
    const db = freshDb(uri);
    const collection = await db.createCollection<any>('things', options);
    await insert(collection, 1);
    const iterator = await follow(collection, { onGap, filter: { n: { $gt: 0 } } });
    await insert(collection, 1, 1);
    expect(await numbers(iterator, 1)).toEqual([1]);
    return { db, collection, iterator };
  }

  it('is opened again when it is killed', async () => {
    const { db, collection, iterator } = await setUp();
    await killCursors(db, 'things');
    await insert(collection, 2, 2);

    expect(await numbers(iterator, 2)).toEqual([2, 3]);
  });

  it('reports a drop of the collection', async () => {
    const { collection, iterator } = await setUp();
    await collection.drop();

    await expect(iterator.next()).rejects.toEqual(failure('MESSAGES_LOST'));
  });

  it("goes on after a drop with onGap: 'continue'", async () => {
    const { db, collection, iterator } = await setUp('continue');
    await collection.drop();
    await insert(await db.createCollection('things', options), 1, 2);

    expect(await numbers(iterator, 1)).toEqual([2]);
  });
});

describe('followCollection on a capped collection that is overwritten', () => {
  async function setUp() {
    const collection = await freshDb().createCollection<any>('things', { capped: true, size: 1e6, max: 10 });
    await insert(collection, 1);
    return collection;
  }

  it('throws rather than skip what was evicted while the consumer was away', async () => {
    const collection = await setUp();
    const iterator = await follow(collection);
    // A second follower that keeps pace shows that the first one's reader has had each document too.
    const pacer = await follow(collection);
    for (const n of range(30, 1)) {
      await collection.insertOne({ n });
      await next(pacer);
    }

    await expect(iterator.next()).rejects.toEqual(failure('MESSAGES_LOST'));
  });

  it('throws CURSOR_EXPIRED for a cursor whose document is gone, whatever onGap is', async () => {
    const collection = await setUp();
    const { cursor: after } = await next(await follow(collection, { after: 'earliest' }));
    await insert(collection, 20);

    const iterator = await follow(collection, { after, onGap: 'continue' });
    await expect(iterator.next()).rejects.toEqual(failure('CURSOR_EXPIRED'));
  });
});

describe('followCollection', () => {
  it('throws CURSOR_EXPIRED once the oplog has moved past a cursor, and still reads what is stored', async () => {
    const args = ['--oplogSize', '1', '--syncdelay', '1', '--setParameter', 'minSnapshotHistoryWindowInSeconds=0'];
    const db = freshDb(stopLater(await ReplicaSet.start(1, { args })).uri);
    const oplog = db.client.db('local').collection('oplog.rs');
    const iterators = [await follow(things(db)), await follow(oplog, { filter: { 'o.n': 0 } })];
    await insert(things(db), 1);
    const [streamed, logged] = await Promise.all(iterators.map(next));
    for (const iterator of iterators) await iterator.return();

    await until(async () => {
      await db.collection('filler').insertOne({ text: 'x'.repeat(200_000) });
      return (await oplog.findOne())!.ts.greaterThan(logged!.document.ts);
    });

    await expect((await follow(things(db), { after: streamed!.cursor })).next()).rejects.toEqual(
      failure('CURSOR_EXPIRED'),
    );
    await expect((await follow(oplog, { after: logged!.cursor })).next()).rejects.toEqual(failure('CURSOR_EXPIRED'));
    expect(await numbers(await follow(things(db), { after: 'earliest' }), 1)).toEqual([0]);
  });

  it('follows the oplog through a network cut', async () => {
    const direct = freshDb(REPLICA_SET);
    const { proxy, db } = await throughProxy(REPLICA_SET, direct);
    const filter = { ns: `${direct.databaseName}.things`, op: 'i' };
    const iterator = await follow(db.client.db('local').collection('oplog.rs'), { filter });
    for (const n of range(3)) {
      await things(direct).insertOne({ n });
      expect((await next(iterator)).document.o.n).toBe(n);
      proxy.cut();
    }
  });

  it('throws CURSOR_EXPIRED for a cursor from before the collection became capped', async () => {
    const db = freshDb(STANDALONE);
    await insert(things(db), 1);
    const { cursor: after } = await next(await follow(things(db), { after: 'earliest' }));
    await db.command({ convertToCapped: 'things', size: 1e6 });

    await expect(follow(things(db), { after })).rejects.toEqual(failure('CURSOR_EXPIRED', 'same kind'));
  });

  it('throws TIMEOUT if the server cannot be reached at the start', async () => {
    const db = connect(`mongodb://127.0.0.1:${await freePort()}`, 'none', { serverSelectionTimeoutMS: 50 });

    await expect(followCollection(things(db)).next()).rejects.toEqual(failure('TIMEOUT', 'not reachable'));
  });
});

it('leaves no cursor on the server when it is ended while one opens', async () => {
  const direct = freshDb();
  await insert(await direct.createCollection('things', METHODS[0]!.options), 1);
  const { proxy, db } = await throughProxy(STANDALONE, direct, { monitorCommands: true });
  db.client.on('commandStarted', ({ command }) => {
    if (command.tailable) proxy.hold();
  });
  const iterator = await follow(things(db));
  await until(async () => (await openCursors(direct, 'things')).length === 1);
  await iterator.return();
  proxy.restore();

  expect(await until(async () => (await openCursors(direct, 'things')).length === 0)).toBe(true);
});

it('follows by tailing, by change stream and in the oplog when the primary dies', async () => {
  const set = stopLater(await ReplicaSet.start(3));
  await set.healthy();
  const db = freshDb(set.uri, { writeConcern: { w: 'majority' } });
  const capped = await db.createCollection<any>('capped', METHODS[0]!.options);
  const oplog = db.client.db('local').collection('oplog.rs');
  const iterators = [await follow(capped), await follow(things(db))];
  const logged = await follow(oplog, { filter: { ns: capped.namespace, op: 'i' } });

  for (const first of [0, 50]) {
    if (first > 0) {
      await (await set.primary()).kill();
      // The driver does not retry an insert on a pooled connection whose end it has yet to notice.
      await until(() => db.command({ ping: 1 }).catch(() => false));
    }
    await Promise.all([insert(capped, 50, first), insert(things(db), 50, first)]);

    for (const iterator of iterators) expect(await numbers(iterator, 50)).toEqual(range(50, first));
    expect((await documents(logged, 50)).map(({ o }) => o.n)).toEqual(range(50, first));
  }
});
