import { Binary, BSONRegExp, Decimal128, Double, Int32, Long, ObjectId, Timestamp, UUID } from 'mongodb';
import {
  failure,
  freshDb,
  killCursors,
  next,
  nextEvent,
  open,
  openCursors,
  range,
  record,
  startChild,
  take,
  takeUntilLast,
  throughProxy,
  TRANSPORTS,
  until,
  uriOf,
} from '../support/harness';
import { SERVER_MAJOR } from '../support/versions';

const MODES = TRANSPORTS.flatMap((mode) => [true, false].map((pack) => ({ ...mode, pack })));

describe.each(MODES)('$transport transport, pack: $pack', ({ transport, uri, pack }) => {
  function setUp(options = {}) {
    const db = freshDb(uri);
    const another = (more = {}) => open(db, { transport, pack, ...options, ...more });
    return { db, pubsub: another(), another };
  }

  it('delivers what is published in the tick of its construction, before the first pull', async () => {
    const { pubsub } = setUp();
    const iterator = pubsub.asyncIterator('orders');
    await pubsub.publish('orders', { id: 1 });

    expect(await next(iterator)).toEqual({ id: 1 });
  });

  it('delivers what another instance publishes after subscribe(), and nothing from before', async () => {
    const { pubsub, another } = setUp();
    const other = another({ name: 'shop' });
    await other.publish('orders', 'early');
    const received: any[] = [];
    expect(await pubsub.subscribe('orders', (...args) => received.push(args))).toBe(0);
    await other.publish('orders', 'late');

    await until(() => received.length > 0);
    const message = { topic: 'orders', payload: 'late', cursor: expect.any(String), sentBy: 'shop' };
    expect(received).toEqual([['late', { ...message, publishedAt: expect.anything() }]]);
    expect(Math.abs(received[0][1].publishedAt.getTime() - Date.now())).toBeLessThan(60_000);
  });

  it('keeps the order of 1,000 publishes that are not awaited, in two other processes [slow]', async () => {
    const { db, pubsub } = setUp();
    const readers = range(2).map(() => startChild('reader', { uri: uriOf(uri, db), transport, count: 1000 }));
    for (const reader of readers) await reader.next();
    for (const n of range(1000, 1)) void pubsub.publish('numbers', n);

    for (const reader of readers) expect(await reader.next()).toEqual(range(1000, 1));
  });

  it('gives all readers one order when writers compete', async () => {
    const { another } = setUp();
    const instances = range(3).map(() => another());
    const iterators = instances.map((instance) => instance.asyncIterator('t'));
    await Promise.all(instances.map((instance) => instance.ready()));
    await Promise.all(
      instances.map(async (instance, writer) => {
        for (const n of range(50)) await instance.publish('t', `${writer}.${n}`);
      }),
    );

    const [first, ...others] = await Promise.all(iterators.map((iterator) => take(iterator, 150)));
    expect(new Set(first).size).toBe(150);
    expect(others).toEqual([first, first]);
  });

  it('delivers every kind of value as it was sent', async () => {
    const { pubsub } = setUp();
    const values = [
      ...[0, -0, '', false, null, NaN, Infinity, 1.5, 2 ** 53, 'é😀\0', [], {}, [[1], { a: [null] }]],
      ...[new Date(5), Buffer.from('abc'), new Uint8Array([1, 2]), 7n, -(2n ** 63n), /a.b/gisu],
      ...[new ObjectId(), new UUID(), new Binary(Buffer.from('x')), Decimal128.fromString('1.10'), new Int32(1)],
      ...[
        new Double(2),
        Long.fromNumber(3),
        Long.MAX_VALUE,
        new Timestamp({ t: 1, i: 2 }),
        new BSONRegExp('(?i)a', 'x'),
      ],
      { $set: { 'a.b': 1 }, $ref: '#/x', when: new Date(0), files: [{ body: Buffer.alloc(3) }] },
    ];
    const iterator = pubsub.asyncIterator('t');
    for (const value of values) void pubsub.publish('t', value);

    const received = await take(iterator, values.length);
    expect(received).toEqual(values);
    expect(received.map((value) => value?.constructor.name)).toEqual(values.map((value) => value?.constructor.name));
  });

  it('delivers undefined as null, and a class instance as its fields or its toBSON()', async () => {
    class User {
      name = 'Ada';
      get virtual() {
        return 'not stored';
      }
    }
    class Model extends User {
      toBSON() {
        return { name: this.name, virtual: this.virtual };
      }
    }
    const { pubsub } = setUp();
    const iterator = pubsub.asyncIterator('t');
    for (const value of [undefined, { a: undefined, b: [undefined] }, new User(), new Model()]) {
      void pubsub.publish('t', value);
    }

    expect(await take(iterator, 4)).toEqual([
      null,
      { a: null, b: [null] },
      { name: 'Ada' },
      { name: 'Ada', virtual: 'not stored' },
    ]);
  });

  it('takes the payload as it was at the call', async () => {
    const { pubsub } = setUp();
    const iterator = pubsub.asyncIterator('t');
    const plain = { list: [1] };
    const rich = { date: new Date(1), bytes: Buffer.from([1]), binary: new Binary(Buffer.from([1])) };
    void pubsub.publish('t', plain);
    void pubsub.publish('t', rich);
    plain.list.push(2);
    rich.date.setTime(2);
    rich.bytes[0] = rich.binary.buffer[0] = 2;

    expect(await take(iterator, 2)).toEqual([
      { list: [1] },
      { date: new Date(1), bytes: Buffer.from([1]), binary: new Binary(Buffer.from([1])) },
    ]);
  });

  it('fails a refused payload alone', async () => {
    const { pubsub } = setUp();
    const iterator = pubsub.asyncIterator('t');
    const cyclic: any = {};
    cyclic.self = cyclic;
    // The driver refuses it only as it writes the batch.
    const unknown = Object.create(new ObjectId(), { _bsontype: { value: 'Int16' } });
    const payloads = [1, cyclic, 'x'.repeat(16 * 2 ** 20), { unknown }, 2];
    const results = await Promise.allSettled(payloads.map((payload) => pubsub.publish('t', payload)));

    expect(results.map((result: any) => result.reason)).toEqual([
      undefined,
      failure('INVALID_ARGUMENT', 'payload.self is a circular reference'),
      failure('PAYLOAD_TOO_LARGE'),
      expect.objectContaining({ name: 'BSONError' }),
      undefined,
    ]);
    expect(await take(iterator, 2)).toEqual([1, 2]);
  });

  it('carries a payload of nearly 15 MiB', async () => {
    const { pubsub } = setUp();
    const iterator = pubsub.asyncIterator('t');
    await pubsub.publish('t', 'x'.repeat(15 * 2 ** 20 - 100));

    expect((await next(iterator)).length).toBe(15 * 2 ** 20 - 100);
  });

  it('treats every topic as plain text', async () => {
    const { pubsub } = setUp();
    const topics = ['message', 'error', 'ready', '__proto__', '$where', 'a.*', '😀'];
    const iterators = topics.map((topic) => pubsub.asyncIterator(topic));
    for (const topic of [...topics, 'a.1']) void pubsub.publish(topic, topic);
    for (const topic of topics) void pubsub.publish(topic, 'last');

    expect(await Promise.all(iterators.map(takeUntilLast))).toEqual(topics.map((topic) => [topic]));
  });

  it('matches patterns, and delivers once when several match', async () => {
    const { pubsub } = setUp();
    const iterator = pubsub.messages(['a.*', '?.1'], { pattern: true });
    for (const topic of ['a.1', 'b.2', 'b.1', 'xa.2']) void pubsub.publish(topic, 0);
    void pubsub.publish('a.', 'last');

    expect((await takeUntilLast(iterator)).map(({ topic }) => topic)).toEqual(['a.1', 'b.1']);
  });

  it('stores a key once, within a write and across instances', async () => {
    const { pubsub, another } = setUp();
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    await Promise.all(
      [pubsub, another(), another()].flatMap((instance) =>
        [...range(30), ...range(30)].map((n) => instance.publish('t', n, { key: `$k${n}` })),
      ),
    );
    await Promise.all([pubsub.publish('t', 'repeat', { key: '$k3' }), pubsub.publish('t', 'unkeyed')]);
    await pubsub.publish('t', 'last');

    expect(await takeUntilLast(iterator)).toEqual([...range(30), 'unkeyed']);
  });

  it('delivers a message with `to` only in instances of that name', async () => {
    const { pubsub, another } = setUp();
    const instances = [pubsub, another({ name: 'web-1' }), another({ name: 'mail' })];
    const iterators = instances.map((instance) => instance.asyncIterator('t'));
    await Promise.all(instances.map((instance) => instance.ready()));
    for (const to of ['web-*', 'mail', 'nobody']) void pubsub.publish('t', to, { to });
    void pubsub.publish('t', 'last');

    expect(await Promise.all(iterators.map(takeUntilLast))).toEqual([[], ['web-*'], ['mail']]);
  });

  it('carries any payload through a serializer, and skips only what it cannot read', async () => {
    const serializer = {
      serialize: (set: any) => JSON.stringify([...set]),
      deserialize: (text: any) => new Set(JSON.parse(text)),
    };
    const { pubsub, another } = setUp({ serializer });
    const errors = record(pubsub, 'error');
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    const raw = another({ serializer: undefined });
    await Promise.all([raw.publish('t', 'not json'), raw.publish('t', '[0]')]);
    await pubsub.publish('t', new Set([1]));

    expect(await take(iterator, 2)).toEqual([new Set([0]), new Set([1])]);
    expect(errors).toHaveLength(1);
    await expect(pubsub.publish('t', 5)).rejects.toEqual(failure('INVALID_ARGUMENT', 'serializer refused'));
  });

  it('reads by identity: a low id after a high one arrives, and the high one is not repeated [slow]', async () => {
    const { db, pubsub, another } = setUp();
    await another().ready();
    const write = (id: string) =>
      db.collection('mubsub').insertOne({ _id: new ObjectId(id.repeat(24)), event: 't', message: id });
    await write('f');
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    await write('e');
    expect(await next(iterator)).toBe('e');
    await killCursors(db);
    await write('0');
    await pubsub.publish('t', 'last');

    expect(await takeUntilLast(iterator)).toEqual(['0']);
  });

  it('delivers once what was published while the cursor was dead, and reports the change [slow]', async () => {
    const heard: string[] = [];
    const { db, pubsub, another } = setUp();
    const reader = another({ connectionListener: (event: string) => heard.push(event) });
    const statuses = record(reader, 'status');
    const iterator = reader.asyncIterator('t');
    await reader.ready();
    await pubsub.publish('t', 1);
    // The driver itself reopens a change stream that is killed between two reads, and we never learn of that one.
    const killed = new Set<string>();
    await until(async () => {
      const cursors = (await openCursors(db)).filter((id) => !killed.has(`${id}`) && killed.add(`${id}`));
      if (statuses.length > 1) return true;
      if (cursors.length > 0) await db.command({ killCursors: 'mubsub', cursors });
    });
    await pubsub.publish('t', 2);
    await pubsub.publish('t', 'last');

    expect(await takeUntilLast(iterator)).toEqual([1, 2]);
    await until(() => reader.stats().reconnects > 0);
    expect(statuses).toEqual(['ready', 'reconnecting', 'ready']);
    expect(heard).toEqual(['channel ready', 'reconnecting', 'reconnected']);
    expect(reader.stats()).toMatchObject({ reconnects: 1, gaps: 0, delivered: 3 });
  });

  it('adds no second copy when the reply to a write is lost [slow]', async () => {
    const { db, pubsub } = setUp();
    const { proxy, db: proxied } = await throughProxy(uri, db);
    const writer = open(proxied, { transport, pack });
    const iterator = pubsub.asyncIterator('t');
    await Promise.all([pubsub.ready(), writer.ready()]);
    const lost = proxy.loseReplyTo('needle');
    await Promise.all([
      lost,
      ...range(20).map((n) => writer.publish('t', `needle ${n}`, n % 2 ? { key: `${n}` } : {})),
    ]);
    await writer.publish('t', 'last');

    expect(await takeUntilLast(iterator)).toEqual(range(20).map((n) => `needle ${n}`));
    expect(await db.collection('mubsub').countDocuments({ type: { $ne: 'init' } })).toBe(pack ? 2 : 21);
  });

  it('tells live readers of a reset, empties the channel, and goes on', async () => {
    const { pubsub, another } = setUp();
    const strict = pubsub.asyncIterator('t');
    const lenient = pubsub.asyncIterator('t', { onGap: 'continue' });
    await pubsub.publish('t', 'before', { key: 'k' });
    expect(await next(lenient)).toBe('before');
    const gap = nextEvent(pubsub, 'gap');
    await another().reset({ force: true });
    await pubsub.publish('t', 'after', { key: 'k' });

    expect(await gap).toEqual(failure('MESSAGES_LOST'));
    expect(await next(lenient)).toBe('after');
    expect(await next(strict)).toBe('before');
    await expect(strict.next()).rejects.toEqual(failure('MESSAGES_LOST'));
    expect(await next(another().asyncIterator('t', { after: 'earliest' }))).toBe('after');
    expect(pubsub.stats().gaps).toBe(1);
  });

  if (SERVER_MAJOR < 6) {
    it('says what to do when a publish has brought a dropped channel back as an ordinary collection', async () => {
      const { db, pubsub, another } = setUp();
      await pubsub.publish('t', 1);
      const before = await db.collection('mubsub').options();
      await db.collection('mubsub').drop();
      // Before MongoDB 6.0, a write cannot name the collection that it means.
      await pubsub.publish('t', 2);

      const reader = another().on('error', () => {});
      await expect(reader.ready()).rejects.toEqual(failure('INVALID_ARGUMENT', 'Drop it'));
      await db.collection('mubsub').drop();
      await reader.ready();
      const iterator = reader.asyncIterator('t');
      await reader.ready();
      await pubsub.publish('t', 3);
      expect(await next(iterator)).toBe(3);
      expect(await db.collection('mubsub').options()).toEqual(before);
    });
  } else {
    it('makes the channel again when it is dropped during publishing [slow]', async () => {
      const { db, pubsub, another } = setUp();
      const writer = another();
      const iterator = pubsub.asyncIterator('t', { onGap: 'continue' });
      const gap = nextEvent(pubsub, 'gap');
      await pubsub.ready();
      const before = await db.collection('mubsub').options();
      let dropped: Promise<unknown> | undefined;
      for (const n of range(60)) {
        if (n === 20) dropped = db.collection('mubsub').drop();
        await writer.publish('t', n);
      }
      await Promise.all([dropped, gap]);
      await writer.publish('t', 'last');

      const received = await takeUntilLast(iterator);
      expect(received).toEqual([...new Set(received)].sort((a, b) => a - b));
      expect(await db.collection('mubsub').options()).toEqual(before);
    });
  }

  it('reports a throwing subscriber and a bad document, and goes on', async () => {
    const { db, pubsub } = setUp();
    const errors = record(pubsub, 'error');
    await pubsub.subscribe('t', (payload) => {
      if (payload === 1) throw new Error('thrown');
      return payload === 2 ? Promise.reject(new Error('rejected')) : undefined;
    });
    const iterator = pubsub.asyncIterator('t');
    await db
      .collection('mubsub')
      .insertMany([
        { v: 1, packed: [null, { event: 't', types: [['unknown']] }, { event: 't', messages: [0] }] },
        { event: 'other', message: new BSONRegExp('(?<unclosed') },
        { unrelated: true },
      ]);
    for (const payload of [1, 2, 'last']) await pubsub.publish('t', payload);

    expect(await takeUntilLast(iterator)).toEqual([0, 1, 2]);
    const skipped = expect.stringContaining('was skipped');
    expect(errors.map(({ message }) => message)).toEqual([skipped, skipped, 'thrown', 'rejected']);
  });

  it('reports a document of a newer format as a gap, and does not guess at it', async () => {
    const { db, pubsub } = setUp();
    const errors = record(pubsub, 'error');
    const gaps = record(pubsub, 'gap');
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    await db.collection('mubsub').insertOne({ v: 2, event: 't', message: 1 });

    await expect(iterator.next()).rejects.toEqual(failure('MESSAGES_LOST'));
    expect(errors).toEqual([failure('UNSUPPORTED', 'format version 2')]);
    expect(gaps).toHaveLength(1);
  });

  it('opens one cursor for any number of subscriptions, and none to publish', async () => {
    const { db, pubsub } = setUp();
    await pubsub.publish('t', 1);
    expect(await openCursors(db)).toHaveLength(0);

    await Promise.all(range(50).map((n) => pubsub.subscribe(`t${n}`, () => {})));
    expect(await openCursors(db)).toHaveLength(1);
  });

  it('flushes on close, ends iterators, and refuses later calls', async () => {
    const { pubsub, another } = setUp();
    const other = another();
    const received = other.asyncIterator('t');
    const pending = pubsub.asyncIterator('idle').next();
    await other.ready();
    for (const n of range(100)) void pubsub.publish('t', n);
    await pubsub[Symbol.asyncDispose]();

    expect(await pending).toEqual({ done: true, value: undefined });
    expect(pubsub.stats()).toMatchObject({ published: 100, backlog: 0, subscribers: 0 });
    expect(await take(received, 100)).toEqual(range(100));
    await expect(pubsub.publish('t', 1)).rejects.toEqual(failure('CLOSED'));
    await expect(pubsub.subscribe('t', () => {})).rejects.toEqual(failure('CLOSED'));
    await expect(pubsub.ready()).rejects.toEqual(failure('CLOSED'));
  });
});
