import { ObjectId } from 'mongodb';
import { freePort } from '../../scripts/ports';
import { MongodbPubSub } from '../../src';
import {
  closeLater,
  connect,
  failure,
  freshDb,
  next,
  nextEvent,
  open,
  range,
  record,
  REPLICA_SET,
  STANDALONE,
  take,
  takeUntilLast,
  until,
  uriOf,
} from '../support/harness';

describe('bad input', () => {
  it.each([
    [(db: any) => ({ connectionDb: db.client }), "MongoClient. Pass client.db('name')"],
    [(db: any) => ({ connectionDb: db.collection('c') }), 'is a collection'],
    [(db: any) => ({ connectionDb: Promise.resolve(db) }), 'Await it'],
    [(db: any) => db, 'Pass { connectionDb'],
    [(db: any) => ({ connectionDb: db, uri: STANDALONE }), 'both set'],
    [(db: any) => ({ connectionDb: db, chanelName: 'x' }), 'Did you mean "channelName"?'],
    [(db: any) => ({ connectionDb: db, channelName: 'a$b' }), 'cannot name a collection'],
    [(db: any) => ({ connectionDb: db, channelOptions: { size: '1MB' } }), 'channelOptions.size'],
    [(db: any) => ({ connectionDb: db, retentionMs: 5 }), "transport: 'change-stream'"],
    [() => ({ connectionDb: 'mongodb://u:secret@127.0.0.1' }), /^connectionDb is a string. Pass .* as uri.$/],
    [() => ({ uri: 'mongodb://u:se:cret@@127.0.0.1' }), /^(?!.*cret).*percent-encoded/],
  ])('throws at once for wrong options (%#)', (options, message) => {
    expect(() => new MongodbPubSub(options(freshDb()))).toThrow(failure('INVALID_ARGUMENT', message));
  });

  it.each([
    ['', 'topic is empty'],
    [{ $ne: null }, 'Pass a string'],
    ['é'.repeat(513), 'at most 1024'],
    ['\ud800', 'surrogate'],
  ])('refuses a bad topic (%#)', async (topic: any, message) => {
    const pubsub = open(freshDb());
    const refusal = failure('INVALID_ARGUMENT', message);

    await expect(pubsub.publish(topic, 1)).rejects.toEqual(refusal);
    await expect(pubsub.subscribe(topic, () => {})).rejects.toEqual(refusal);
    expect(() => pubsub.asyncIterator(topic)).toThrow(refusal);
  });

  it('refuses an unknown subscription id, and a reset without force', async () => {
    const pubsub = open(freshDb());
    const id = await pubsub.subscribe('t', () => {}, { forAnotherEngine: true });
    pubsub.unsubscribe(id);

    expect(() => pubsub.unsubscribe(id)).toThrow('There is no subscription of id "0"');
    await expect(pubsub.reset({} as any)).rejects.toEqual(failure('INVALID_ARGUMENT', 'force: true'));
  });

  it.each([
    ['capped', STANDALONE, 'is not capped'],
    ['change-stream', REPLICA_SET, 'is not a channel'],
  ] as const)("leaves somebody else's collection as it is (%s)", async (transport, uri, message) => {
    const db = freshDb(uri);
    await db.collection('mubsub').insertOne({ precious: true });
    const pubsub = open(db, { transport });
    const errors = record(pubsub, 'error');
    const refusal = failure('INVALID_ARGUMENT', message);

    await expect(pubsub.asyncIterator('t').next()).rejects.toEqual(refusal);
    await expect(pubsub.publish('t', 1)).rejects.toEqual(refusal);
    await expect(pubsub.ready()).rejects.toEqual(refusal);
    await expect(pubsub.reset({ force: true })).rejects.toEqual(refusal);
    expect(errors[0]).toEqual(refusal);
    expect(await db.collection('mubsub').find().toArray()).toMatchObject([{ precious: true }]);
    expect(await db.collection('mubsub').indexes()).toHaveLength(1);
  });

  it('refuses a channel of a newer format', async () => {
    const db = freshDb();
    await db.createCollection('mubsub', {
      capped: true,
      size: 4096,
      validator: { $comment: 'graphql-mongodb-events channel v2' },
    });

    await expect(
      open(db)
        .on('error', () => {})
        .ready(),
    ).rejects.toEqual(failure('UNSUPPORTED', 'Upgrade'));
  });

  it('names an unreachable server, and never its password', async () => {
    const uri = `mongodb://user:secret@127.0.0.1:${await freePort()}/app?serverSelectionTimeoutMS=200`;
    const pubsub = closeLater(new MongodbPubSub({ uri }));
    const errors = record(pubsub, 'error');
    const unreachable = failure('TIMEOUT', /^(?!.*secret)MongoDB is not reachable.*ECONNREFUSED.*Check that/);

    await expect(pubsub.publish('t', 1)).rejects.toEqual(unreachable);
    await expect(pubsub.subscribe('t', () => {})).rejects.toEqual(unreachable);
    await expect(pubsub.ready()).rejects.toEqual(unreachable);
    expect(errors[0]).toEqual(unreachable);
  });

  it('names it while the driver is still looking for it [slow]', async () => {
    const pubsub = closeLater(new MongodbPubSub({ uri: `mongodb://127.0.0.1:${await freePort()}` }));

    expect(await nextEvent(pubsub, 'error')).toEqual(failure('TIMEOUT', 'ECONNREFUSED'));
  });

  it('refuses a payload larger than the channel, which would evict all others', async () => {
    const pubsub = open(freshDb(), { channelOptions: { size: 10_000 } });
    const iterator = pubsub.asyncIterator('t');
    const results = await Promise.allSettled([1, 'x'.repeat(20_000), 2].map((payload) => pubsub.publish('t', payload)));

    expect(results[1]).toMatchObject({ reason: failure('PAYLOAD_TOO_LARGE', 'channelOptions.size') });
    expect(await take(iterator, 2)).toEqual([1, 2]);
  });

  it('refuses publishes past the backlog limit, and keeps those before it', async () => {
    const pubsub = open(freshDb(), { maxBacklogBytes: 10_000 });
    const errors = record(pubsub, 'error');
    const iterator = pubsub.asyncIterator('t');
    const results = await Promise.allSettled(range(12).map((n) => pubsub.publish('t', [n, 'x'.repeat(1000)])));
    await pubsub.publish('t', 'last');

    expect((await takeUntilLast(iterator)).map(([n]) => n)).toEqual(range(9));
    expect(results.slice(9)).toMatchObject(
      range(3).map(() => ({ reason: failure('BACKLOG_FULL', 'maxBacklogBytes') })),
    );
    expect(errors).toHaveLength(3);
  });
});

describe('what a server or a transport lacks', () => {
  const quiet = (db: any, options = {}) => open(db, options).on('error', () => {});
  const strict = { serverApi: { version: '1', strict: true } } as const;

  it('names the alternative', async () => {
    await expect(quiet(freshDb(), { transport: 'change-stream' }).ready()).rejects.toEqual(
      failure('UNSUPPORTED', "'capped'"),
    );
    await expect(quiet(freshDb(REPLICA_SET, strict), { transport: 'capped' }).ready()).rejects.toEqual(
      failure('UNSUPPORTED', "'change-stream'"),
    );
  });

  it('runs the change-stream transport under the strict Stable API', async () => {
    const pubsub = open(freshDb(REPLICA_SET, strict), { transport: 'change-stream' });
    await pubsub.publish('t', 1, { key: 'k' });

    expect(await next(pubsub.asyncIterator('t', { after: 'earliest' }))).toBe(1);
  });
});

it('publishes in a transaction only if it commits, and a stored key does not abort it', async () => {
  const db = freshDb(REPLICA_SET);
  const pubsub = open(db, { transport: 'change-stream' });
  const iterator = pubsub.asyncIterator('t');
  await pubsub.publish('t', 'first', { key: 'k' });
  await db.client.withSession(async (session) => {
    session.startTransaction();
    await pubsub.publish('t', 'aborted', { session });
    await session.abortTransaction();
    session.startTransaction();
    await pubsub.publish('t', 'repeat', { session, key: 'k' });
    await pubsub.publish('t', 'committed', { session });
    await pubsub.publish('t', 'outside');
    await session.commitTransaction();
  });
  await pubsub.publish('t', 'last');

  expect(await takeUntilLast(iterator)).toEqual(['first', 'outside', 'committed']);
});

describe('the channel', () => {
  it('is made once when instances start together, and is packed', async () => {
    const db = freshDb();
    const instances = range(8).map(() => open(db));
    await Promise.all(instances.flatMap((instance) => range(10).map((n) => instance.publish('t', n))));

    expect(await db.collection('mubsub').options()).toMatchObject({ capped: true, size: 64 * 2 ** 20 });
    expect(await db.collection('mubsub').countDocuments({ packed: { $exists: true } })).toBe(8);
  });

  it('gets one message a document when it is inherited, and one warning when it is small', async () => {
    const db = freshDb();
    await db.createCollection('mubsub', { capped: true, size: 100_000 });
    const pubsub = open(db);
    const warnings = record(pubsub, 'warning');
    await Promise.all([pubsub.publish('a', { n: 1 }), pubsub.publish('b', null)]);
    await pubsub.reset({ force: true });
    await Promise.all([pubsub.publish('a', { n: 1 }), pubsub.publish('b', null)]);

    expect(
      await db
        .collection('mubsub')
        .find({ event: { $exists: true } })
        .toArray(),
    ).toMatchObject([
      { _id: expect.any(ObjectId), event: 'a', message: { n: 1 } },
      { _id: expect.any(ObjectId), event: 'b', message: null },
    ]);
    expect(warnings).toHaveLength(1);
    expect(warnings[0].message).toContain('db.runCommand({ collMod: "mubsub", cappedSize: 67108864 })');
  });

  it('takes the size of the instance that resets it, while that and others keep publishing', async () => {
    const db = freshDb();
    const other = open(db).on('gap', () => {});
    await other.subscribe('t', () => {});
    const pubsub = open(db, { channelOptions: { size: 2 ** 27 } });
    let resetting = true;
    const publishing = [other, pubsub, pubsub].map(async (instance, lane) => {
      if (lane === 2) await new Promise(setImmediate);
      while (resetting) await instance.publish('t', lane);
    });
    await pubsub.reset({ force: true }).finally(() => (resetting = false));
    await Promise.all(publishing);

    expect(await db.collection('mubsub').options()).toMatchObject({ size: 2 ** 27 });
    expect(await db.listCollections().toArray()).toHaveLength(1);
  });

  it('is read the same whatever options the client has', async () => {
    const db = freshDb(REPLICA_SET);
    const options = {
      useBigInt64: true,
      promoteBuffers: true,
      ignoreUndefined: true,
      readConcernLevel: 'majority',
      w: 0,
    } as const;
    const pubsub = open(connect(REPLICA_SET, db.databaseName, { ...options, pkFactory: { createPk: () => 'same' } }));
    const iterator = pubsub.asyncIterator('t');
    const payload = { big: 1n, bytes: Buffer.from('a'), n: 2 ** 40 };
    await pubsub.publish('t', payload);
    await pubsub.publish('t', payload);

    expect(await take(iterator, 2)).toEqual([payload, payload]);
  });
});

it('runs commonMessageHandler once for each subscriber', async () => {
  let calls = 0;
  const pubsub = open(freshDb(), { commonMessageHandler: (payload) => `${payload} ${++calls}` });
  const iterators = [pubsub.asyncIterator('t'), pubsub.messages('t')];
  await pubsub.publish('t', 'call');

  expect(await Promise.all(iterators.map(next))).toMatchObject(['call 1', { payload: 'call 2' }]);
});

it('connects by MONGODB_URI, and makes one process warning of an error that nobody hears', async () => {
  process.env.MONGODB_URI = uriOf(STANDALONE, freshDb());
  const pubsub = closeLater(new MongodbPubSub());
  delete process.env.MONGODB_URI;
  const emitWarning = jest.spyOn(process, 'emitWarning').mockImplementation(() => {});
  await pubsub.subscribe('t', () => {
    throw new Error('unheard');
  });
  await Promise.all(range(3).map((n) => pubsub.publish('t', n)));
  await until(() => pubsub.stats().delivered === 3);

  expect(emitWarning.mock.calls).toEqual([['unheard', 'MongodbEventsWarning']]);
  emitWarning.mockRestore();
});
