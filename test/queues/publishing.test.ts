import { ObjectId } from 'mongodb';
import {
  connect,
  failure,
  freshDb,
  open,
  range,
  record,
  REPLICA_SET,
  STANDALONE,
  throughProxy,
  until,
} from '../support/harness';
import { openQueues } from '../support/scheduling';

const queuesOf = (items: { queue: string }[]) => items.map(({ queue }) => queue);

it('makes one job for each bound queue, as soon as another instance has bound or unbound it', async () => {
  const db = freshDb();
  const [queues, other] = [openQueues(db), openQueues(db)];
  const warnings = record(queues, 'warning');
  expect([await queues.publish('user.created'), await queues.publish('user.created')]).toEqual([[], []]);
  expect(warnings.map(({ message }) => message)).toEqual([
    expect.stringContaining('No queue is bound to the topic "user.created"'),
  ]);

  await Promise.all([
    other.bind('mail', 'user.created'),
    other.bind('mail', 'user.*', { pattern: true }),
    other.bind('audit', '*', { pattern: true }),
  ]);
  await other.bind('literal', 'user.*');
  expect(queuesOf(await queues.publish('user.created'))).toEqual(['audit', 'mail']);
  expect([await other.unbind('audit', '*'), await other.unbind('audit', '*')]).toEqual([true, false]);
  expect(queuesOf(await queues.publish('user.deleted'))).toEqual(['mail']);
  expect(await queues.bindings({ queue: 'mail' })).toEqual([
    { queue: 'mail', topic: 'user.*', pattern: true },
    { queue: 'mail', topic: 'user.created', pattern: false },
  ]);
});

it('gives the handle of the first job for a key, until that job has expired', async () => {
  const db = freshDb();
  const instances = range(3).map(() => openQueues(db, { retentionMs: 0 }));
  const queues = instances[0]!;
  await Promise.all([queues.bind('a', 't'), queues.bind('b', 't')]);
  const handles = await Promise.all(
    instances.flatMap((each) => range(3).map(() => each.publish('t', 1, { key: '$k' }))),
  );
  const ids = handles.map((pair) => pair.map(({ id }) => id));

  expect(ids).toEqual(range(9).map(() => ids[0]));
  expect(await queues.find()).toHaveLength(2);
  queues.work('a', () => {});
  await until(async () => (await queues.find({ queue: 'a' })).length === 0);
  const again = await queues.publish('t', 2, { key: '$k' });
  expect(again.map(({ id }) => ids[0]!.includes(id))).toEqual([false, true]);
});

it('makes jobs only if the transaction commits, and a taken key does not abort it', async () => {
  const db = freshDb(REPLICA_SET);
  const queues = openQueues(db);
  await queues.bind('q', 't');
  queues.work('q', ({ payload }) => payload);
  await queues.publish('t', 'first', { key: 'k' });
  let result: Promise<unknown> | undefined;
  await db.client.withSession(async (session) => {
    session.startTransaction();
    await queues.publish('t', 'aborted', { session });
    await session.abortTransaction();
    session.startTransaction();
    await queues.publish('t', 'repeat', { session, key: 'k' });
    result = (await queues.publish('t', 'committed', { session }))[0]!.result();
    await queues.request('t', 'outside');
    await session.commitTransaction();
  });

  expect(await result).toBe('committed');
  expect((await queues.find()).map(({ payload }) => payload)).toEqual(['first', 'committed', 'outside']);
});

describe('replies', () => {
  it('cross instances, with their types', async () => {
    const db = freshDb();
    const [queues, other] = [openQueues(db), openQueues(db)];
    await queues.bind('q', 't');
    const payload = { id: new ObjectId(), at: new Date(1), bytes: Buffer.from('x'), big: 1n };
    const [handle] = await queues.publish('t', payload);
    const received = handle!.received();
    other.work('q', async (job) => received.then(() => job.payload ?? undefined));

    expect(await handle!.result()).toEqual(payload);
    expect([await queues.request('t', false), await queues.request('t')]).toEqual([false, null]);
  });

  it('come from the instance that `to` names', async () => {
    const db = freshDb();
    const queues = openQueues(db);
    await queues.bind('q', 't');
    for (const name of [undefined, 'a', 'b']) openQueues(db, { pubsub: open(db, { name }) }).work('q', () => name);

    for (const to of ['a', 'b', 'b', 'a']) expect(await queues.request('t', 1, { to })).toBe(to);
    await expect(queues.request('t', 1, { to: 'c', timeoutMs: 200 })).rejects.toEqual(
      failure('TIMEOUT', 'worker is running'),
    );
  });

  it('reject for a dead job, a removed one, an unbound topic and a closed instance', async () => {
    const queues = openQueues(freshDb());
    await Promise.all([queues.bind('q', 't'), queues.bind('idle', 'idle')]);
    queues.work('q', () => Promise.reject(new Error('no such user')), { maxAttempts: 1 });
    const wait = async () => (await queues.publish('idle', 1, { tid: 'x' }))[0]!.result().catch((error) => error);

    await expect(queues.request('t')).rejects.toThrow(/^no such user$/);
    await expect(queues.request('unbound', 1, { timeoutMs: 600_000 })).rejects.toEqual(
      failure('INVALID_ARGUMENT', 'bind()'),
    );
    const removed = wait();
    await until(() => queues.remove({ tid: 'x' }));
    expect((await removed).message).toContain('removed');
    const closed = wait();
    await until(async () => (await queues.find({ tid: 'x' })).length > 0);
    await queues.close();
    expect(await closed).toEqual(failure('CLOSED'));
  });

  it('keep their deadline while the database is silent [slow]', async () => {
    const { proxy, db } = await throughProxy(STANDALONE, freshDb());
    const queues = openQueues(db);
    await queues.bind('q', 't');
    proxy.hold();

    await expect(queues.request('t', 1, { timeoutMs: 50 })).rejects.toEqual(failure('TIMEOUT', 'within 50 ms'));
    proxy.restore();
  });

  it('take the first result when several queues are bound', async () => {
    const queues = openQueues(freshDb());
    await Promise.all(['dead', 'idle', 'live'].map((queue) => queues.bind(queue, 't')));
    queues.work('dead', () => Promise.reject(new Error('no')), { maxAttempts: 1 });
    queues.work('live', () => 'yes');

    expect(await queues.request('t')).toBe('yes');
  });

  it('reach ten thousand callers by few reads [slow]', async () => {
    const db = freshDb();
    const watched = connect(STANDALONE, db.databaseName, { monitorCommands: true });
    const commands = record(watched.client, 'commandStarted');
    const queues = openQueues(watched);
    await queues.bind('q', 't');
    openQueues(db).work('q', ({ payload }) => payload * 2, { concurrency: 500 });

    expect(await Promise.all(range(10_000).map((n) => queues.request('t', n, { timeoutMs: 600_000 })))).toEqual(
      range(10_000).map((n) => n * 2),
    );
    expect(commands.length).toBeLessThan(500);
  });
});

it('finds and removes by queue, topic, state, tid and parent, in pages and by index', async () => {
  const db = freshDb();
  const queues = openQueues(db);
  await Promise.all([queues.bind('bulk', 'bulk'), queues.bind('q', 'parent'), queues.bind('rare', 'child')]);
  await Promise.all(range(2500).map((n) => queues.publish('bulk', n)));
  const worker = queues.work('q', (job) => job.followUp('child').then(() => 'ok'));
  const [parent] = await queues.publish('parent', 1, { tid: '$order' });
  await parent!.result();
  await worker.close();
  // The instance that awaited the result may still be reading, so another one is measured.
  const finder = openQueues(connect(STANDALONE, db.databaseName, { appName: 'finder' }));
  await db.command({ profile: 2 });
  const topics = async (filter: object) => (await finder.find(filter)).map(({ topic }) => topic);

  expect(await topics({ tid: '$order' })).toEqual(['parent', 'child']);
  for (const filter of [{ parentId: parent!.id }, { queue: 'rare' }, { topic: 'child' }])
    expect(await topics(filter)).toEqual(['child']);
  expect(await finder.find({ state: 'done' })).toMatchObject([{ id: parent!.id, attempts: 1, result: 'ok' }]);
  await db.command({ profile: 0 });
  const reads = await db
    .collection('system.profile')
    .find({ 'command.find': 'mubsub_jobs', appName: 'finder' })
    .toArray();
  expect(reads.map(({ docsExamined }) => docsExamined)).toEqual([2, 1, 1, 1, 1]);

  const first = await queues.find({ queue: 'bulk' });
  const second = await queues.find({ queue: 'bulk', after: first.at(-1)!.id, limit: 5 });
  expect([...first, ...second].map(({ payload }) => payload)).toEqual(range(1005));
  expect([
    await queues.remove({ queue: 'bulk', limit: 7 }),
    await queues.remove({ topic: 'bulk', state: 'waiting' }),
  ]).toEqual([7, 2493]);
  expect(await topics({})).toEqual(['parent', 'child']);
});

it('builds the index for a filter at its first use, once, and not while a transaction waits for the answer', async () => {
  const db = freshDb(REPLICA_SET, { monitorCommands: true });
  const queues = openQueues(db);
  await queues.bind('q', 't');
  const added = async () => (await db.collection('mubsub_jobs').indexes()).slice(4).map(({ name }) => name);
  await db.client.withSession((session) =>
    session.withTransaction(async () => {
      const [handle] = await queues.publish('t', 1, { session });
      expect([await queues.find({ queue: 'q' }), await queues.find({ id: handle!.id })]).toEqual([[], []]);
      expect((await queues.stats()).q).toMatchObject({ waiting: 0 });
    }),
  );
  await queues.cancel({ id: 'none' });
  expect(await added()).toEqual([]);

  const commands = record(db.client, 'commandStarted');
  await Promise.all([queues.find({ queue: 'q', tid: 'a' }), queues.remove({ tid: 'a' })]);
  await queues.find({ tid: 'b' });
  await queues.retry({});
  expect(await added()).toEqual(['tid', 'state']);
  expect(commands.filter(({ command }) => command.createIndexes === 'mubsub_jobs')).toHaveLength(2);

  await queues.stats();
  expect((await added()).sort()).toEqual(['finished', 'parent', 'queue', 'state', 'tid', 'topic']);
});

it('gives figures for each queue', async () => {
  const queues = openQueues(freshDb());
  await Promise.all([queues.bind('q', 't'), queues.bind('empty', 'x')]);
  const worker = queues.work(
    'q',
    ({ payload }) =>
      new Promise((resolve, reject) => (payload ? setTimeout(resolve, payload) : reject(new Error('no')))),
    { maxAttempts: 1 },
  );
  await queues.request('t', 0).catch(() => {});
  await Promise.all([queues.request('t', 100), queues.request('t', 20)]);
  await worker.close();
  await Promise.all([queues.publish('t', 1, { at: Date.now() - 60_000 }), queues.publish('t', 1, { delayMs: 60_000 })]);
  const { q, empty } = await queues.stats();

  expect(q).toMatchObject({
    waiting: 2,
    running: 0,
    done: 2,
    dead: 1,
    jobsPerSecond: 2 / 60,
    lastJob: { topic: 't', state: 'done' },
  });
  expect(q!.oldestDueAgeMs).toBeGreaterThan(59_000);
  expect(q!.runMs!.max).toBeGreaterThan(90);
  expect(q!.runMs!.mean).toBe((q!.runMs!.min + q!.runMs!.max) / 2);
  expect(q!.waitMs!.max).toBeGreaterThan(90);
  expect(empty).toEqual({
    waiting: 0,
    stalled: 0,
    cancelled: 0,
    running: 0,
    done: 0,
    dead: 0,
    oldestDueAgeMs: null,
    waitMs: null,
    runMs: null,
    jobsPerSecond: 0,
    paused: false,
    concurrency: null,
    rateLimit: null,
    lastJob: null,
  });
});

it('refuses bad input, and loses nothing by it', async () => {
  const queues: any = openQueues(freshDb());
  await queues.bind('q', 't');
  // The driver refuses it only as it writes the batch.
  const unknown = Object.create(new ObjectId(), { _bsontype: { value: 'Int16' } });
  const published = await Promise.allSettled([1, new Set(), unknown, 2].map((payload) => queues.publish('t', payload)));
  expect(published.map(({ status }) => status)).toEqual(['fulfilled', 'rejected', 'rejected', 'fulfilled']);

  for (const filter of [
    undefined,
    {},
    { tid: undefined },
    { queue: { $ne: null } },
    { state: 'lost' },
    { name: 'q' },
  ]) {
    await expect(queues.remove(filter)).rejects.toEqual(failure('INVALID_ARGUMENT'));
  }
  await expect(queues.publish('t', 1, { at: new Date(), delayMs: 1 })).rejects.toEqual(
    failure('INVALID_ARGUMENT', 'both'),
  );
  await expect(queues.bind('q', { $ne: null })).rejects.toEqual(failure('INVALID_ARGUMENT'));
  expect(() => queues.work('q', () => {}, { concurency: 2 })).toThrow('Did you mean "concurrency"?');
  expect(() => queues.work('q', { t: 'handler' })).toThrow(failure('INVALID_ARGUMENT', 'Pass a function'));
  expect(await queues.find()).toMatchObject([{ payload: 1 }, { payload: 2 }]);
});
