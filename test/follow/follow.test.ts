import { Decimal128, Long, ObjectId, Timestamp, UUID } from 'mongodb';
import { followCollection } from '../../src';
import {
  connect,
  failure,
  freshDb,
  next,
  openCursors,
  range,
  REPLICA_SET,
  STANDALONE,
  take,
  until,
} from '../support/harness';
import { documents, follow, insert, METHODS, numbers, things } from './support';

const DONE = { done: true, value: undefined };

describe.each(METHODS)('followCollection by $method', ({ uri, options }) => {
  const create = () => freshDb(uri).createCollection<any>('things', options);

  it('starts at the end', async () => {
    const collection = await create();
    await insert(collection, 3);
    const iterator = await follow(collection);
    await insert(collection, 2, 3);

    expect(await documents(iterator, 2)).toEqual([3, 4].map((n) => ({ _id: expect.any(ObjectId), n })));
  });

  it('starts on an empty collection', async () => {
    const collection = await create();
    const iterator = await follow(collection);
    await insert(collection, 2);

    expect(await numbers(iterator, 2)).toEqual([0, 1]);
  });

  it("reads what is stored with 'earliest' and goes on, each document once, while inserts continue [slow]", async () => {
    const collection = await create();
    await insert(collection, 2500);
    const inserting = (async () => {
      for (const n of range(300, 2500)) await collection.insertOne({ n });
    })();
    const iterator = await follow(collection, { after: 'earliest' });

    expect(await numbers(iterator, 2800)).toEqual(range(2800));
    await inserting;
  });

  it('resumes after any cursor, on another client', async () => {
    const collection = await create();
    await insert(collection, 3);
    const iterator = await follow(collection, { after: 'earliest' });
    await insert(collection, 3, 3);
    const results = await take(iterator, 6);
    await insert(collection, 1, 6);

    const other = things(connect(uri, collection.dbName));
    for (const [index, { cursor }] of results.entries()) {
      expect(cursor).toMatch(/^[\w.-]+$/);
      expect(await numbers(await follow(other, { after: cursor }), 6 - index)).toEqual(range(6 - index, index + 1));
    }
  });

  it('starts after a value of trackField', async () => {
    const collection = await create();
    await collection.insertMany(range(4).map((n) => ({ n, meta: { at: new Date(n) } })));
    const iterator = await follow(collection, { trackField: 'meta.at', after: new Date(1) });
    await collection.insertOne({ n: 4, meta: { at: new Date(4) } });

    expect(await numbers(iterator, 3)).toEqual([2, 3, 4]);
  });

  it('takes every document of a run of equal values that is longer than a page', async () => {
    const collection = await create();
    await collection.insertMany(range(2100).map((n) => ({ n, day: 1 })));

    expect(await numbers(await follow(collection, { trackField: 'day', after: 0 }), 2100)).toEqual(range(2100));
  });

  it('resumes after an _id of any type', async () => {
    const collection = await create();
    const ids = [
      1,
      Decimal128.fromString('2.5'),
      Long.fromString('9007199254740993'),
      '$text',
      { a: new Date(1), b: 2 },
    ];
    const all = [...ids, new UUID(), new ObjectId(), new Date(5), new Timestamp({ t: 1, i: 1 })];
    await collection.insertMany(all.map((_id, n) => ({ _id, n })));
    const results = await take(await follow(collection, { after: 'earliest' }), all.length);

    for (const [index, { cursor }] of results.slice(0, -1).entries()) {
      expect(await numbers(await follow(collection, { after: cursor }), 1)).toEqual([index + 1]);
    }
  });

  it('applies a filter as find does, to stored and to new documents', async () => {
    const collection = await create();
    await insert(collection, 600);
    const filter = { $or: [{ $expr: { $eq: [{ $mod: ['$n', 500] }, 0] } }, { name: /^a/ }] };
    const iterator = await follow(collection, { filter, after: 'earliest' });
    await insert(collection, 600, 600);
    await collection.insertOne({ n: -1, name: 'ada' });

    expect(await numbers(iterator, 4)).toEqual([0, 500, 1000, -1]);
  });

  it.each([
    [{ a: 1 }, { a: { b: 1, c: /x/i } }, true],
    [{ 'a.b': 1, _id: 0 }, { a: { b: 1 } }, false],
    [{ a: 0 }, { d: 2 }, true],
    [{ _id: 0 }, { a: { b: 1, c: /x/i }, d: 2 }, false],
    [{ _id: 1 }, {}, true],
  ] as const)('applies the projection %j', async (projection, fields, hasId) => {
    const collection = await create();
    await collection.insertOne({ _id: 1, a: { b: 1, c: /x/i }, d: 2 });
    const iterator = await follow(collection, { projection, filter: { d: 2 }, after: 'earliest' });
    await collection.insertOne({ _id: 2, a: { b: 1, c: /x/i }, d: 2 });

    expect(await documents(iterator, 2)).toEqual([1, 2].map((_id) => (hasId ? { _id, ...fields } : fields)));
  });

  it('holds back for a consumer that does not pull, and loses nothing [slow]', async () => {
    const collection = await create();
    const iterator = await follow(collection);
    await insert(collection, 12_000);

    expect(await numbers(iterator, 12_000)).toEqual(range(12_000));
  });

  it('only reads [slow]', async () => {
    const collection = await create();
    await insert(collection, 1);
    const db = connect(uri, collection.dbName, { monitorCommands: true });
    const commands = new Set<string>();
    db.client.on('commandStarted', ({ commandName }) => commands.add(commandName));
    const iterator = await follow(things(db), { after: 'earliest' });
    await insert(collection, 1, 1);
    await take(iterator, 2);

    const reads = ['hello', 'listCollections', 'find', 'getMore', 'count', 'aggregate', 'killCursors'];
    expect([...commands].filter((name) => !reads.includes(name))).toEqual([]);
  });

  it.each(['return', 'signal'])('ends a pending pull on %s, and leaves no cursor', async (how) => {
    const collection = await create();
    await insert(collection, 1);
    const controller = new AbortController();
    const iterator = await follow(collection, { signal: controller.signal });
    await insert(collection, 1);
    await next(iterator);
    const pending = iterator.next();
    if (how === 'signal') controller.abort();
    else await iterator.return();

    expect(await pending).toEqual(DONE);
    expect(await iterator.next()).toEqual(DONE);
    const db = connect(uri, collection.dbName);
    await until(async () => (await openCursors(db, 'things')).length === 0);
  });

  it('throws a filter that the server refuses', async () => {
    const collection = await create();
    const iterator = await follow(collection, { filter: { n: { $nope: 1 } } });
    await insert(collection, 1);

    await expect(iterator.next()).rejects.toThrow('$nope');
    expect(await iterator.next()).toEqual(DONE);
  });

  it('refuses a cursor of another collection or trackField, and an altered one', async () => {
    const collection = await create();
    await insert(collection, 1);
    const { cursor: after } = await next(await follow(collection, { after: 'earliest' }));

    const foreign = failure('INVALID_ARGUMENT', 'another collection');
    await expect(follow(await create(), { after })).rejects.toEqual(foreign);
    await expect(follow(collection, { after, trackField: 'n' })).rejects.toEqual(foreign);
    await expect(followCollection(collection, { after: after.slice(0, -2) }).next()).rejects.toEqual(foreign);
  });
});

describe('followCollection', () => {
  it.each([STANDALONE, REPLICA_SET])(
    'waits for a collection that does not exist, and does not make it',
    async (uri) => {
      const db = freshDb(uri);
      const iterator = await follow(things(db), { after: 'earliest' });
      expect(await db.collections()).toEqual([]);
      await insert(things(db), 1);

      expect(await numbers(iterator, 1)).toEqual([0]);
    },
  );

  it.each(METHODS.slice(0, 2))('goes by insertion, not by _id, with $method', async ({ uri, options }) => {
    const collection = await freshDb(uri).createCollection<any>('things', options);
    await collection.insertOne({ _id: 9 });
    const iterator = await follow(collection);
    await collection.insertMany([{ _id: 5 }, { _id: 1 }]);

    expect(await documents(iterator, 2)).toEqual([{ _id: 5 }, { _id: 1 }]);
  });

  it('polls a view, which has no change stream', async () => {
    const db = freshDb(REPLICA_SET);
    const view = await db.createCollection('big', { viewOn: 'things', pipeline: [{ $match: { n: { $gt: 1 } } }] });
    const iterator = await follow(view);
    await insert(things(db), 3);

    expect(await numbers(iterator, 1)).toEqual([2]);
  });

  it('polls through the index, without reading what lies behind', async () => {
    const db = freshDb();
    await things(db).createIndex({ n: 1, _id: 1 });
    await insert(things(db), 5000);
    const iterator = await follow(things(db), { trackField: 'n' });
    await db.command({ profile: 2 });
    await insert(things(db), 1, 5000);
    await next(iterator);
    await db.command({ profile: 0 });

    const reads = await db.collection('system.profile').find({ 'command.find': 'things' }).toArray();
    expect(reads.length).toBeGreaterThan(0);
    expect(Math.max(...reads.map((read) => read.keysExamined + read.docsExamined))).toBeLessThan(10);
  });

  it('is done at once with a signal that has aborted', async () => {
    expect(await (await follow(things(freshDb()), { signal: AbortSignal.abort() })).next()).toEqual(DONE);
  });

  it.each([
    [{ after: 'abc' }, 'not a cursor'],
    [{ after: { $gt: 1 } }, 'is a query'],
    [{ after: { cursor: 'x', document: {} } }, 'Pass its cursor'],
    [{ after: new Date(NaN) }, 'invalid Date'],
    [{ after: true }, 'after is true'],
    [{ trackField: '$n' }, 'dotted path'],
    [{ filter: 'n' }, 'Pass an object'],
    [{ projection: { a: 1, b: 0 } }, 'Do one of the two'],
    [{ projection: { a: { $slice: 1 } } }, 'Use 1 to keep'],
    [{ trackfield: 'n' }, 'Did you mean "trackField"'],
  ])('refuses %j', (options: any, message) => {
    expect(() => followCollection(things(freshDb()), options)).toThrow(failure('INVALID_ARGUMENT', message));
  });

  it('refuses what is no collection', () => {
    expect(() => followCollection(freshDb() as any)).toThrow(failure('INVALID_ARGUMENT', "db.collection('name')"));
  });
});

describe('followCollection on the oplog', () => {
  function setUp() {
    const db = freshDb(REPLICA_SET);
    const oplog = db.client.db('local').collection('oplog.rs');
    return { collection: things(db), oplog, filter: { ns: `${db.databaseName}.things`, op: 'i' } };
  }

  it('yields new entries, and resumes after a cursor, a ts or from the earliest [slow]', async () => {
    const { collection, oplog, filter } = setUp();
    await collection.insertOne({ n: 0 });
    const iterator = await follow(oplog, { filter });
    for (const n of [1, 2]) await collection.insertOne({ n });
    const [first, second] = await take(iterator, 2);
    expect([first!.document.o.n, second!.document.o.n]).toEqual([1, 2]);

    const projection = { 'o.n': 1 } as const;
    const firstAfter = async (after: any) => (await next(await follow(oplog, { filter, projection, after }))).document;
    expect(await firstAfter(first!.cursor)).toEqual({ o: { n: 2 } });
    expect(await firstAfter(first!.document.ts)).toEqual({ o: { n: 2 } });
    expect(await firstAfter('earliest')).toEqual({ o: { n: 0 } });
  });

  it('refuses a date for ts, and a server with no oplog', async () => {
    await expect(follow(setUp().oplog, { after: new Date() })).rejects.toEqual(failure('INVALID_ARGUMENT', 'wall'));
    const missing = connect(STANDALONE, 'local').collection('oplog.rs');
    await expect(follow(missing)).rejects.toEqual(failure('INVALID_ARGUMENT', 'replica set'));
  });
});
