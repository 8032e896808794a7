import { ObjectId } from 'mongodb';
import {
  heapUsed,
  next,
  nextEvent,
  range,
  STANDALONE,
  startChild,
  throughProxy,
  until,
  uriOf,
} from '../support/harness';
import { openScheduler, payloadsOf, setUpScheduler } from '../support/scheduling';

it('loads the documents when the schedule fires, by id or by a query with ObjectIds, dates and patterns', async () => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  const owner = new ObjectId();
  const query = { owner, created: { $lt: new Date(10) }, text: /^a.b$/is };
  const orders = [
    { _id: new ObjectId(), owner, created: new Date(1), text: 'A\nb' },
    { _id: new ObjectId(), owner, created: new Date(20), text: 'a b' },
    { _id: new ObjectId(), owner: owner.toHexString(), created: new Date(1), text: 'a b' },
    { _id: new ObjectId(), owner, created: new Date(2), text: 'a-b', rule: /x/i },
  ];
  const sources = [
    { id: orders[1]!._id },
    { query },
    { query, perDocument: true },
    { id: 'none' },
    { query: { x: 1 }, perDocument: true },
  ];
  await scheduler.scheduleMany(
    sources.map((source, n) => ({ key: `${n}`, topic: 't', payload: n, source: { collection: 'orders', ...source } })),
  );
  await db.collection('orders').insertMany(orders);
  expect((await scheduler.get('1'))!.source).toEqual({ collection: 'orders', query });
  for (const n of range(5)) await scheduler.trigger(`${n}`);
  await scheduler.start();

  expect(payloadsOf(await firedWithin(0))).toEqual([
    { payload: 0, documents: [orders[1]] },
    { payload: 1, documents: [orders[0], orders[3]] },
    { payload: 2, document: orders[0] },
    { payload: 2, document: orders[3] },
    { payload: 3, documents: [] },
  ]);
  await until(async () => (await scheduler.count()) === 0);
});

it('fails a schedule whose matches do not fit in one message', async () => {
  const { db, scheduler } = await setUpScheduler();
  await db.collection('big').insertMany(range(4).map(() => ({ text: 'x'.repeat(5 * 2 ** 20) })));
  await scheduler.schedule({ key: 'k', topic: 't', source: { collection: 'big', query: {} } });
  await Promise.all([nextEvent(scheduler, 'error'), scheduler.start()]);

  expect(await scheduler.get('k')).toMatchObject({ status: 'failed', error: expect.stringContaining('perDocument') });
});

it('streams 100,000 matches in bounded memory, and repeats none after a crash, though the channel holds few [slow]', async () => {
  const { db, pubsub, scheduler, messages } = await setUpScheduler({}, STANDALONE, {
    channelOptions: { size: 16 * 2 ** 20 },
  });
  // Numbers sort before strings, and the crash comes among the numbers.
  const idOf = (n: number) => (n < 70_000 ? n : `id ${n}`);
  for (const part of range(10)) {
    await db
      .collection<any>('users')
      .insertMany(range(10_000, part * 10_000).map((n) => ({ _id: idOf(n), text: 'x'.repeat(400) })));
  }
  await scheduler.schedule({ topic: 't', source: { collection: 'users', query: {}, perDocument: true } });
  const stopAt = { command: 'insert', collection: 'mubsub', when: 'after', count: 100, signal: 'SIGKILL' };
  const crashed = startChild('scheduler', { uri: uriOf(STANDALONE, db), leaseMs: 3000, stopAt }).exited;
  void crashed.then(() => scheduler.start());
  const fired = nextEvent(scheduler, 'fired');
  const before = heapUsed();

  for (let n = 0; n < 100_000; n++) {
    const { _id } = (await next(messages)).payload.document;
    if (_id !== idOf(n)) expect(_id).toBe(idOf(n));
    if (n % 20_000 === 0) expect(heapUsed() - before).toBeLessThan(40 * 2 ** 20);
  }
  await fired;
  await pubsub.publish('t', 'last');
  expect((await next(messages)).payload).toBe('last');
}, 120_000);

describe('while its source is being read', () => {
  /** Starts a scheduler whose read of the source is held until `release`. */
  async function holdSource(definition: object) {
    const context = await setUpScheduler();
    const { proxy, db } = await throughProxy(STANDALONE, context.db, { monitorCommands: true });
    const firing = openScheduler(db);
    await firing.start();
    const reading = new Promise<void>((resolve) =>
      db.client.on('commandStarted', ({ command }) => command.find === 'c' && resolve()),
    ).then(() => proxy.hold());
    await context.db.collection('c').insertOne({});
    await context.scheduler.schedule({ key: 'k', topic: 't', ...definition });
    await reading;
    return { ...context, firing, release: () => proxy.restore() };
  }

  it.each([false, true])('a cancelled schedule publishes nothing (perDocument: %s) [slow]', async (perDocument) => {
    const source = { collection: 'c', query: {}, perDocument };
    const { scheduler, firing, release, firedWithin } = await holdSource({ everyMs: 1, source });

    expect(await scheduler.cancel('k')).toBe(true);
    release();
    await firing.close();
    await scheduler.start();
    expect(await firedWithin(0)).toEqual([]);
  });

  it('a corrected schedule is not marked failed for its old query', async () => {
    const { scheduler, messages, release } = await holdSource({
      everyMs: 50,
      source: { collection: 'c', query: { $bad: 1 } },
    });
    await scheduler.schedule({ key: 'k', topic: 't', everyMs: 50, payload: 'corrected' });
    release();

    expect((await next(messages)).payload).toBe('corrected');
  });
});
