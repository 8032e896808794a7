import fc from 'fast-check';
import { ObjectId } from 'mongodb';
import { Mongod } from '../../scripts/mongod/server';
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
  stopLater,
  take,
  takeUntilLast,
  throughProxy,
  TRANSPORTS,
  until,
} from '../support/harness';
import { isDriverBefore6, SERVER_MAJOR } from '../support/versions';

describe.each(TRANSPORTS)('on the $transport transport', ({ transport, uri }) => {
  it.each(['cut', 'halfOpen'] as const)('reader and writer both get over a connection that is %s', async (fault) => {
    const db = freshDb(uri);
    const { proxy, db: proxied } = await throughProxy(uri, db);
    const [direct, pubsub] = [open(db, { transport }), open(proxied, { transport }).on('error', () => {})];
    const iterator = pubsub.asyncIterator('t');
    await pubsub.publish('t', 1);
    expect(await next(iterator)).toBe(1);
    const statuses = record(pubsub, 'status');
    proxy[fault]();
    await direct.publish('t', 2);
    await Promise.all([pubsub.publish('t', 3), pubsub.publish('t', 'last')]);

    expect(await takeUntilLast(iterator)).toEqual([2, 3]);
    await until(() => statuses.at(-1) === 'ready');
    expect(statuses[0]).toBe('reconnecting');
  });
});

it('gets past a whole pool of connections that have gone silent', async () => {
  const db = freshDb();
  // Monitors that would notice, and clear the pool, stay asleep.
  const polling = isDriverBefore6(3) ? {} : ({ serverMonitoringMode: 'poll' } as const);
  const options = { minPoolSize: 20, heartbeatFrequencyMS: 600_000, ...polling };
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db, options);
  const connections = record(proxied.client, 'connectionReady');
  const pubsub = open(proxied).on('error', () => {});
  const iterator = pubsub.asyncIterator('t');
  await pubsub.ready();
  await until(() => connections.length >= 20);
  proxy.halfOpen();
  await pubsub.publish('t', 1);

  expect(await next(iterator)).toBe(1);
});

it.each(['its own client', "the application's client"])(
  'waits for a database that is down at start-up, and through a restart, with %s',
  async (whose) => {
    const server = stopLater(await Mongod.start());
    await server.kill('SIGTERM');
    const uri = `${server.uri}&serverSelectionTimeoutMS=300`;
    const pubsub = closeLater(
      new MongodbPubSub(whose === 'its own client' ? { uri } : { connectionDb: connect(uri, 'test') }),
    );
    const statuses = record(pubsub, 'status');
    const iterator = pubsub.asyncIterator('t');
    expect(await nextEvent(pubsub, 'error')).toEqual(failure('TIMEOUT'));
    pubsub.on('error', () => {});
    await Promise.all([nextEvent(pubsub, 'status'), server.restart()]);
    await pubsub.publish('t', 1);
    await server.restart();
    const other = open(connect(server.uri, 'test'));
    await other.publish('t', 2);
    await other.publish('t', 'last');

    expect(await takeUntilLast(iterator)).toEqual([1, 2]);
    await until(() => statuses.length >= 3);
    expect(statuses).toEqual(['ready', 'reconnecting', 'ready']);
  },
);

it.each([true, false])(
  'signals a gap to a reader that stalled for twice the capacity, then carries on (pack: %s)',
  async (pack) => {
    const db = freshDb();
    const writer = open(db, { pack, channelOptions: { size: 100_000 } });
    await writer.ready();
    const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
    const reader = open(proxied);
    const gaps = record(reader, 'gap');
    const strict = reader.asyncIterator('t');
    const heard: any[] = [];
    await reader.subscribe('t', (payload) => heard.push(payload));
    proxy.hold();
    await Promise.all(range(200).map((n) => writer.publish('t', [n, 'x'.repeat(1000)])));
    proxy.restore();
    await until(() => heard.at(-1)?.[0] === 199);
    await writer.publish('t', 'last');
    await until(() => heard.at(-1) === 'last');

    expect(gaps).toEqual([failure('MESSAGES_LOST', 'Refetch')]);
    const numbers = heard.slice(0, -1).map(([n]) => n);
    expect(numbers).toEqual([...new Set(numbers)].sort((a, b) => a - b));
    const before: number[] = [];
    await expect(async () => {
      for await (const [n] of strict) before.push(n);
    }).rejects.toEqual(failure('MESSAGES_LOST'));
    expect(before).toEqual(range(before.length));
  },
);

it('signals a second gap when the channel is overwritten again before it can go on', async () => {
  const db = freshDb();
  const writer = open(db, { channelOptions: { max: 10 } });
  await writer.ready();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const reader = open(proxied).on('error', () => {});
  await reader.subscribe('t', () => {});
  const overwrite = () => Promise.all(range(30).map((n) => writer.publish('t', n)));
  proxy.hold();
  await overwrite();
  // A client that subscribes again on the first gap is owed everything from then on.
  const resubscribed = new Promise<AsyncIterator<unknown>>((resolve) =>
    reader.once('gap', () => {
      proxy.halfOpen();
      resolve(reader.asyncIterator('t'));
    }),
  );
  reader.on('gap', () => {});
  proxy.restore();
  const iterator = await resubscribed;
  await overwrite();
  proxy.cut();

  await expect(iterator.next()).rejects.toEqual(failure('MESSAGES_LOST'));
});

it('signals a gap when a change stream has lost its history, then carries on', async () => {
  const db = freshDb(REPLICA_SET, { appName: 'history-lost' });
  const pubsub = open(db, { transport: 'change-stream' });
  const iterator = pubsub.asyncIterator('t', { onGap: 'continue' });
  await pubsub.ready();
  const gap = nextEvent(pubsub, 'gap');
  // A position that is really lost also fails the stream that is reopened from it.
  const data = { failCommands: ['getMore', 'aggregate'], errorCode: 286, appName: 'history-lost' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 2 }, data });

  expect(await gap).toEqual(failure('MESSAGES_LOST'));
  await pubsub.publish('t', 1);
  expect(await next(iterator)).toBe(1);
});

it('holds a publish back until a new iterator of the same instance has its position', async () => {
  const db = freshDb(STANDALONE, { appName: 'slow-start' });
  const pubsub = open(db);
  await pubsub.ready();
  const data = { failCommands: ['find'], blockConnection: true, blockTimeMS: 300, appName: 'slow-start' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
  const iterator = pubsub.asyncIterator('t');
  await pubsub.publish('t', 'first');
  await pubsub.ready();
  await pubsub.publish('t', 'last');

  expect(await takeUntilLast(iterator)).toEqual(['first']);
});

it('raises no gap when opening fails in a streak with a lost position', async () => {
  const db = freshDb(STANDALONE, { appName: 'streak' });
  const writer = open(connect(STANDALONE, db.databaseName), { pack: false });
  const reader = open(db);
  const iterator = reader.asyncIterator('t');
  await reader.ready();
  const data = { failCommands: ['getMore'], errorCode: 136, appName: 'streak' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 17 }, data });
  for (const n of range(100)) await writer.publish('t', n);

  expect(await take(iterator, 100)).toEqual(range(100));
  await db.admin().command({ configureFailPoint: 'failCommand', mode: 'off' });
});

it('opens on a full, busy channel with no loss, repeat or gap', async () => {
  const db = freshDb();
  const writer = open(db, { pack: false, channelOptions: { size: 8 * 2 ** 20 } });
  const padding = 'x'.repeat(200);
  let published = 0;
  const burst = (count: number) =>
    Promise.all(range(count).map(() => writer.publish('t', { n: published++, padding })));
  await burst(30_000);
  let busy = true;
  const writing = (async () => {
    while (busy) await burst(20);
  })();

  try {
    for (let round = 0; round < 10; round++) {
      const reader = open(connect(STANDALONE, db.databaseName));
      const iterator = reader.asyncIterator('t');
      await reader.ready();
      const firstOwed = published;
      const received = (await take(iterator, 300)).map(({ n }) => n);
      expect(received).toEqual(range(300, received[0]));
      expect(received[0]).toBeLessThanOrEqual(firstOwed);
      await reader.close();
    }
  } finally {
    busy = false;
    await writing;
  }
});

it('finishes a batch that was written in part, even if its first documents are evicted by then', async () => {
  const db = freshDb();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const writer = open(proxied, { pack: false }).on('error', () => {});
  await writer.ready();
  // This index stops the insert at its sixth document, and the proxy loses the reply that says so.
  const channel = db.collection('mubsub');
  await channel.createIndex({ 'message.slot': 1 }, { name: 'stop', unique: true, sparse: true });
  const lost = proxy.loseReplyTo('slot').then(() => proxy.cut({ refuse: true }));
  const published = Promise.all(range(10).map((n) => writer.publish('t', { n, slot: n % 5 })));
  await lost;
  await channel.dropIndex('stop');
  // MongoDB 5 deletes nothing from a capped collection.
  const evicted = SERVER_MAJOR < 6 ? 0 : (await channel.deleteMany({ 'message.n': { $lt: 2 } })).deletedCount;
  proxy.restore();
  await published;

  expect((await channel.find({ event: 't' }).toArray()).map(({ message }) => message.n)).toEqual(
    range(10 - evicted, evicted),
  );
});

describe('a reader that comes back to another member', () => {
  /** The reader reads `before`. While it is cut off, the channel is replaced by one that holds `after`. */
  async function switchMember(history: number, before: number[], after: number[], forgotten = 0) {
    const db = freshDb(REPLICA_SET);
    const ids = new Map<number, ObjectId>();
    const idOf = (n: number) => ids.get(n) ?? ids.set(n, new ObjectId()).get(n)!;
    const create = async (numbers: number[]) => {
      await db.createCollection('mubsub', { capped: true, size: 2 ** 24 });
      await write([...range(history, -history).slice(forgotten && numbers === after ? forgotten : 0), ...numbers]);
    };
    const write = (numbers: number[]) =>
      db.collection('mubsub').insertMany(numbers.map((n) => ({ _id: idOf(n), event: 't', message: n })));
    await create([]);
    const { proxy, db: proxied } = await throughProxy(REPLICA_SET, db, { minHeartbeatFrequencyMS: 10 });
    const reader = open(proxied).on('error', () => {});
    const gaps = record(reader, 'gap');
    const iterator = reader.asyncIterator('t', { onGap: 'continue', bufferSize: Infinity });
    await reader.ready();
    await write(before);
    await take(iterator, before.length);

    proxy.cut({ refuse: true });
    await db.collection('mubsub').drop();
    await create(after);
    proxy.restore();
    await until(() => reader.stats().reconnects > 0);
    await reader.publish('t', 'last');
    return { received: await takeUntilLast(iterator), gaps: gaps.length };
  }

  it('loses and repeats nothing when neighbours are in another order and the last writes are stored again later', async () => {
    const property = fc.asyncProperty(
      fc.constantFrom(1, 1500),
      fc.integer({ min: 6, max: 25 }),
      fc.array(fc.integer({ min: 0, max: 5 }), { minLength: 30, maxLength: 30 }),
      fc.integer({ min: 0, max: 3 }),
      async (history, read, shifts, rewritten) => {
        const place = (n: number) => (n < read && n >= read - rewritten ? 100 + n : n + shifts[n]!);
        const after = range(30).sort((a, b) => place(a) - place(b));

        expect(await switchMember(history, range(read), after)).toEqual({
          received: after.filter((n) => n >= read),
          gaps: 0,
        });
      },
    );
    await fc.assert(property, { seed: 4, numRuns: 8 });
  });

  it('finds thousands of unread messages that lie before one that it has read', async () => {
    expect(await switchMember(1500, [0, 1], [0, ...range(5000, 2), 1])).toEqual({ received: range(5000, 2), gaps: 0 });
  });

  it('signals a gap when all that it knows is overwritten, even if one message was stored again', async () => {
    expect(await switchMember(1, [0, 1], [50, 51, 1, 52], 1)).toEqual({ received: [50, 51, 52], gaps: 1 });
  });

  it('signals a gap, and repeats nothing, after a rollback of more than it remembers', async () => {
    expect(await switchMember(1500, range(9000), [])).toEqual({ received: [], gaps: 1 });
  });
});
