import { Binary } from 'mongodb';
import {
  connect,
  failure,
  freshDb,
  heapUsed,
  killCursors,
  next,
  open,
  openCursors,
  range,
  record,
  REPLICA_SET,
  startChild,
  take,
  takeUntilLast,
  throughProxy,
  TRANSPORTS,
  until,
  uriOf,
} from '../support/harness';

describe.each(TRANSPORTS)('replay on the $transport transport', ({ transport, uri }) => {
  /** Publishes the numbers below `count`, `perWrite` at a time, and returns their cursors. */
  async function setUp(count: number, perWrite: number, options = {}) {
    const db = freshDb(uri);
    const another = () => open(db, { transport, ...options });
    const pubsub = another();
    const iterator = pubsub.messages('numbers', { bufferSize: Infinity });
    for (let first = 0; first < count; first += perWrite) {
      await Promise.all(range(perWrite, first).map((n) => pubsub.publish('numbers', n)));
    }
    const cursors = (await take(iterator, count)).map(({ cursor }) => cursor);
    await iterator.return();
    return { db, pubsub, another, cursors };
  }

  it('goes on from the middle of a packed document, in another process, and then live [slow]', async () => {
    const { db, pubsub, cursors } = await setUp(30, 10);
    const child = startChild('reader', { uri: uriOf(uri, db), transport, after: cursors[14], count: 16 });
    await child.next();
    await pubsub.publish('numbers', 30);

    expect(await child.next()).toEqual(range(16, 15));
  });

  it('gives a message the same cursor live and replayed', async () => {
    const { another, cursors } = await setUp(30, 10);
    const replayed = await take(another().messages('num*', { pattern: true, after: 'earliest' }), 30);

    expect(replayed.map(({ cursor }) => cursor)).toEqual(cursors);
  });

  it('starts live from the newest cursor, and from the earliest of an empty channel', async () => {
    const { pubsub, cursors } = await setUp(3, 1);
    const empty = open(freshDb(uri), { transport });
    const received: unknown[] = [];
    await pubsub.subscribe('numbers', (n) => received.push(n), { after: cursors[2] });
    const iterator = empty.asyncIterator('t', { after: 'earliest' });
    await Promise.all([pubsub.publish('numbers', 3), empty.publish('t', 'first')]);

    await until(() => received.length > 0);
    expect(received).toEqual([3]);
    expect(await next(iterator)).toBe('first');
  });

  it('joins a busy stream with no hole and no repeat, whatever bufferSize is', async () => {
    const { pubsub, another, cursors } = await setUp(2000, 100);
    const reader = another();
    const starts = [0, 555, 1999];
    const received = starts.map((n) =>
      takeUntilLast(reader.asyncIterator('numbers', { after: cursors[n], bufferSize: 5 })),
    );
    for (let first = 2000; first < 4000; first += 20) {
      await Promise.all(range(20, first).map((n) => pubsub.publish('numbers', n)));
    }
    await pubsub.publish('numbers', 'last');

    expect(await Promise.all(received)).toEqual(starts.map((n) => range(3999 - n, n + 1)));
  });

  it('waits for its own reader when the cursor comes from a process that is ahead [slow]', async () => {
    const { db, pubsub } = await setUp(1, 1);
    const { proxy, db: proxied } = await throughProxy(uri, db);
    const behind = open(proxied, { transport });
    await behind.subscribe('other', () => {});
    const live = pubsub.messages('numbers');
    proxy.halfOpen();
    await Promise.all([pubsub.publish('numbers', 1), pubsub.publish('numbers', 2)]);
    const iterator = behind.asyncIterator('numbers', { after: (await next(live)).cursor });
    await pubsub.publish('numbers', 'last');

    expect(await takeUntilLast(iterator)).toEqual([2]);
  });

  it('replays more than it keeps in memory, through a killed cursor, and then gives its cursor back [slow]', async () => {
    const { db, pubsub, another, cursors } = await setUp(1, 1, { channelOptions: { size: 200 * 2 ** 20 } });
    const padding = 'x'.repeat(100_000);
    for (const first of range(10)) {
      await Promise.all(range(100, first * 100).map((n) => pubsub.publish('numbers', { n, padding })));
    }
    await pubsub.close();
    const reader = another();
    const before = heapUsed();
    const iterator = reader.asyncIterator('numbers', { after: cursors[0] });

    for (const n of range(1000)) {
      expect((await next(iterator)).n).toBe(n);
      if (n === 300) await killCursors(db);
      if (n % 200 === 1) expect(heapUsed() - before).toBeLessThan(60 * 2 ** 20);
    }
    await reader.publish('numbers', 'last');
    expect(await takeUntilLast(iterator)).toEqual([]);
    await until(async () => (await openCursors(db)).length === 1);
  });

  it('serves 1,000 clients with a handful of reads', async () => {
    const { db, cursors } = await setUp(1000, 20);
    const watched = connect(uri, db.databaseName, { monitorCommands: true });
    const reader = open(watched, { transport });
    await reader.subscribe('other', () => {});
    const commands = record(watched.client, 'commandStarted');
    const iterators = cursors.slice(0, -1).map((after) => reader.asyncIterator('numbers', { after }));

    expect(await Promise.all(iterators.map(next))).toEqual(range(999, 1));
    expect(commands.filter(({ commandName }) => /find|aggregate/.test(commandName)).length).toBeLessThanOrEqual(4);
  });

  it('refuses a forged or foreign cursor', async () => {
    const { db, pubsub, cursors } = await setUp(2, 2);
    const cursor = cursors[0]!;
    const elsewhere = open(db, { transport, channelName: 'other' });
    const subscribe = (instance: any, after: unknown) => instance.subscribe('numbers', () => {}, { after });
    const altered = cursor.replace(/\.[0-9a-f]{4}/, '.0000');

    await expect(subscribe(elsewhere, cursor)).rejects.toEqual(failure('INVALID_ARGUMENT', 'another channel'));
    for (const after of [altered, cursor.replace(/0$/, '2'), 'nonsense', '', { $ne: null }]) {
      await expect(subscribe(pubsub, after)).rejects.toEqual(failure('INVALID_ARGUMENT'));
    }
    await expect(pubsub.messages('numbers', { after: altered }).next()).rejects.toEqual(failure('INVALID_ARGUMENT'));
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('resumes after a document of another writer, whatever its kind of id', async () => {
    const { db, pubsub, another } = await setUp(1, 1);
    const live = pubsub.messages('t');
    const ids = ['text', 7];
    await db.collection<any>('mubsub').insertMany(ids.map((_id) => ({ _id, event: 't', message: new Binary() })));
    await pubsub.publish('t', 'last');
    const [first, second] = await take(live, 2);

    expect(await takeUntilLast(another().asyncIterator('t', { after: first!.cursor }))).toHaveLength(1);
    expect(await takeUntilLast(another().asyncIterator('t', { after: second!.cursor }))).toHaveLength(0);
  });

  it('says when a cursor has expired [slow]', async () => {
    const { db, pubsub, cursors } = await setUp(
      1,
      1,
      transport === 'capped' ? { channelOptions: { max: 5 } } : { retentionMs: 1000 },
    );
    pubsub.on('gap', () => {});
    if (transport === 'capped') for (const n of range(10)) await pubsub.publish('other', n);
    else await until(async () => (await db.collection('mubsub').countDocuments()) === 0);

    await expect(pubsub.messages('numbers', { after: cursors[0] }).next()).rejects.toEqual(failure('CURSOR_EXPIRED'));
    await expect(pubsub.subscribe('numbers', () => {}, { after: cursors[0] })).rejects.toEqual(
      failure('CURSOR_EXPIRED'),
    );
  });
});

it('tells a replay that stalls until the channel has overtaken it [slow]', async () => {
  const pubsub = open(freshDb(), { channelOptions: { size: 40 * 2 ** 20 } });
  pubsub.on('gap', () => {});
  const fill = async (first: number) => {
    for (const n of range(40, first)) await pubsub.publish('t', { n, padding: 'x'.repeat(900_000) });
  };
  await fill(0);
  const iterator = pubsub.asyncIterator('t', { after: 'earliest' });
  const lenient = pubsub.asyncIterator('t', { after: 'earliest', onGap: 'continue' });
  const received = [(await next(iterator)).n];
  await fill(40);
  await fill(80);

  await expect(async () => {
    for await (const { n } of iterator) received.push(n);
  }).rejects.toEqual(failure('MESSAGES_LOST'));
  expect(received).toEqual(range(received.length));
  await pubsub.publish('t', 'last');
  expect((await takeUntilLast(lenient)).map(({ n }) => n).slice(-40)).toEqual(range(40, 80));
});

it('resumes between two messages of one transaction', async () => {
  const db = freshDb(REPLICA_SET);
  const pubsub = open(db, { transport: 'change-stream' });
  const live = pubsub.messages('t');
  await db.client.withSession((session) =>
    session.withTransaction(async () => {
      for (const payload of [1, 2, 3, 'last']) await pubsub.publish('t', payload, { session });
    }),
  );
  const after = (await take(live, 2))[1]!.cursor;

  expect(await takeUntilLast(open(db, { transport: 'change-stream' }).asyncIterator('t', { after }))).toEqual([3]);
});
