import { AsyncLocalStorage } from 'node:async_hooks';
import type { ClientSession } from 'mongodb';
import {
  failure,
  freshDb,
  next,
  open,
  range,
  record,
  REPLICA_SET,
  startChild,
  take,
  takeUntilLast,
  until,
  uriOf,
} from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { abort, commit, leaseOf, setUp } from './support';

describe.each(['capped', 'change-stream'] as const)('on the %s transport, a message in a transaction', (transport) => {
  const start = (options = {}) => setUp(freshDb(REPLICA_SET), { transport, ...options });

  it('arrives if that commits, in call order, and never if it aborts', async () => {
    const { db, pubsub, committedSoFar, errors } = await start();
    for (const other of [open(db), open(db)]) await openScheduler(db, { pubsub: other }).start();

    await abort(db, (session) => pubsub.publish('t', 'aborted', { session }));
    await commit(db, (session) => Promise.all(range(10).map((n) => pubsub.publish('t', n, { session }))));

    expect([await committedSoFar(), errors]).toEqual([range(10), []]);
  });

  it('arrives in commit order, also as the first write of a transaction that is not retried', async () => {
    const { db, pubsub, orders, committedSoFar } = await start();
    await orders.insertOne({});
    const [first, second] = range(2).map(() => db.client.startSession()) as [ClientSession, ClientSession];
    first.startTransaction();
    await orders.insertOne({}, { session: first });
    await pubsub.publish('t', 0, { session: first });
    await first.commitTransaction();

    for (const session of [first, second]) session.startTransaction();
    await pubsub.publish('t', 2, { session: first });
    await open(db).publish('t', 1, { session: second });
    for (const session of [second, first]) await session.commitTransaction();

    expect(await committedSoFar()).toEqual([0, 1, 2]);
    await Promise.all([first.endSession(), second.endSession()]);
  });

  it('keeps its key, its address and its types', async () => {
    const { db, pubsub, committedSoFar } = await start({ name: 'here' });
    const rich = { at: new Date(5), big: 2n ** 60n, bytes: Buffer.from('a'), $odd: { 'a.b': /x/u } };
    await pubsub.publish('t', 'first', { key: 'taken' });

    await commit(db, async (session) => {
      for (const key of ['taken', 'new', 'new']) await pubsub.publish('t', key, { session, key });
      await pubsub.publish('t', 'not for us', { session, to: 'there' });
      await pubsub.publish('t', rich, { session });
    });

    expect(await committedSoFar()).toEqual(['first', 'new', rich]);
  });

  it('is refused and reported, and never sent, if the transaction ends before it is written', async () => {
    const { db, pubsub, committedSoFar, errors } = await start();
    const queues = openQueues(db, { pubsub });
    await queues.bind('q', 'job');
    const late: Promise<unknown>[] = [];

    await abort(db, async (session) => {
      // Its first command gives the abort its time.
      late.push(queues.publish('job', 0, { session }).catch((error) => error));
      void pubsub.publish('t', 'late', { session });
    });

    await until(() => errors.length > 0);
    expect([...errors, ...(await Promise.all(late))]).toEqual(
      range(2).map(() => failure('INVALID_ARGUMENT', 'Await it')),
    );
    expect([await committedSoFar(), await queues.find()]).toEqual([[], []]);
  });

  it('is never sent if the transaction aborts while it waits for a connection', async () => {
    const { db, pubsub, committedSoFar, received } = await start();
    await commit(db, (session) => pubsub.publish('t', 'first', { session }));
    await next(received);
    const session = db.client.startSession();
    session.startTransaction();
    const isOurs = new AsyncLocalStorage<boolean>();
    const onCheckOut = () => void (isOurs.getStore() && session.inTransaction() && session.abortTransaction());
    db.client.on('connectionCheckOutStarted', onCheckOut);

    const published = isOurs.run(true, () => pubsub.publish('t', 'escaped', { session }));

    await expect(published).rejects.toMatchObject({ message: expect.stringContaining('Await it') });
    expect(await committedSoFar()).toEqual([]);
    await session.endSession();
  });
});

describe('the outbox', () => {
  it('costs nothing until a transaction publishes, and is emptied afterwards', async () => {
    const { db, pubsub, received } = await setUp();
    await openScheduler(db, { pubsub }).start();
    await db.client.withSession((session) => pubsub.publish('t', 'in no transaction', { session }));
    expect(await next(received)).toBe('in no transaction');
    expect(await db.listCollections({ name: /outbox|relays/ }).toArray()).toEqual([]);

    await db.client.withSession((session) =>
      session.withTransaction(() => pubsub.publish('t', 1, { session }), { readConcern: { level: 'snapshot' } }),
    );

    expect(await next(received)).toBe(1);
    await until(async () => (await db.collection('mubsub_outbox').countDocuments()) === 0);
  });

  it('is emptied before a script that closes at once ends [slow]', async () => {
    const { db, pubsub, received } = await setUp();

    await startChild('relay', { uri: uriOf(REPLICA_SET, db), role: 'script' }).exited;

    await pubsub.publish('t', 'last');
    expect(await takeUntilLast(received)).toEqual([0, 1, 2]);
  });

  it.each([
    ['committed', 'was running'],
    ['published', 'starts later'],
  ])(
    'is emptied, each message once, for a process that died when it had %s, by a scheduler that %s [slow]',
    async (haltAt, when) => {
      const { db, pubsub, received } = await setUp();
      const scheduler = openScheduler(db);
      if (when === 'was running') await scheduler.start();

      expect(await startChild('relay', { uri: uriOf(REPLICA_SET, db), role: 'publisher', haltAt }).exited).toBe(null);
      await scheduler.start();

      await until(async () => (await db.collection('mubsub_outbox').countDocuments()) === 0);
      await pubsub.publish('t', 'last');
      expect(await takeUntilLast(received)).toEqual([0, 1, 2]);
    },
  );

  it('keeps and reports a message that is damaged, and publishes the others', async () => {
    const { db, pubsub, committedSoFar, errors } = await setUp();
    await commit(db, (session) => pubsub.publish('t', 0, { session }));
    await db.collection<any>('mubsub_outbox').insertOne({ _id: 'odd', v: 1, event: 7 });

    expect(await committedSoFar()).toEqual([0]);
    expect(errors).toEqual([failure('INVALID_ARGUMENT', /odd .*stays in the outbox.*event is 7/)]);
  });

  it('goes on after the database is dropped, as test suites do [slow]', async () => {
    const { db, pubsub } = await setUp();
    await commit(db, (session) => pubsub.publish('t', 0, { session }));
    await leaseOf(db, 'outbox');

    await db.dropDatabase();
    await commit(db, (session) => pubsub.publish('after', 1, { session }));

    await until(() => db.collection('mubsub').findOne({ 'packed.event': 'after' }));
  });

  it('names the fix on a standalone server', async () => {
    const { db, pubsub } = await setUp(freshDb());

    await expect(commit(db, (session) => pubsub.publish('t', 1, { session }))).rejects.toEqual(
      failure('UNSUPPORTED', 'replica set'),
    );
  });
});

describe('with a session', () => {
  async function start(options = {}) {
    const all = await setUp(freshDb(REPLICA_SET), options);
    const queues = openQueues(all.db, { pubsub: all.pubsub });
    const scheduler = openScheduler(all.db, { pubsub: all.pubsub });
    await Promise.all([queues.bind('q', 'job'), scheduler.start()]);
    return { ...all, queues, scheduler };
  }

  it.each<[string, any, unknown, string | undefined]>([
    ['cancel', 'k', true, undefined],
    ['cancelMany', { topic: 't' }, 1, undefined],
    ['pause', 'k', true, 'paused'],
    ['resume', 'k', true, 'active'],
  ])('scheduler.%s takes effect only at the commit', async (method, target, result, status) => {
    const { db, scheduler } = await start();
    await scheduler.schedule({ key: 'k', topic: 't', everyMs: 3_600_000 });
    if (method === 'resume') await scheduler.pause('k');
    const before = await scheduler.get('k');
    const call = (session: ClientSession) => (scheduler as any)[method](target, { session });

    await abort(db, call);
    expect(await scheduler.get('k')).toEqual(before);

    expect(await commit(db, call)).toBe(result);
    expect((await scheduler.get('k'))?.status).toBe(status);
  });

  it('a schedule that is resumed fires, and one that is added and cancelled does not', async () => {
    const { db, scheduler, received } = await start();
    await scheduler.schedule({ key: 'k', topic: 't', payload: 'last', delayMs: 300 });
    await scheduler.pause('k');

    await commit(db, async (session) => {
      await scheduler.schedule({ key: 'brief', topic: 't' }, { session });
      expect(await scheduler.cancel('brief', { session })).toBe(true);
      await scheduler.resume('k', { session });
    });

    expect(await takeUntilLast(received)).toEqual([]);
  });

  it.each(['cancel', 'remove'] as const)(
    'queues.%s stops a running job only at the commit, and its group goes on',
    async (method) => {
      const { db, queues } = await start();
      const signals: AbortSignal[] = [];
      queues.work('q', ({ signal, payload }) => {
        signals.push(signal);
        return payload === 0 ? new Promise((resolve) => signal.addEventListener('abort', resolve)) : 'next';
      });
      const [[first], [second]] = (await Promise.all(
        [0, 1].map((n) => queues.publish('job', n, { group: 'g' })),
      )) as any;
      await until(() => signals.length === 1);

      await abort(db, (session) => queues[method]({ id: first.id }, { session }));
      expect([await queues.find({ id: first.id }), signals[0]!.aborted]).toMatchObject([[{ state: 'running' }], false]);

      expect(await commit(db, (session) => queues[method]({ queue: 'q', state: 'running' }, { session }))).toBe(1);
      expect([await second.result(), signals[0]!.aborted]).toEqual(['next', true]);
    },
  );

  it('queues.reschedule moves a job only at the commit', async () => {
    const { db, queues } = await start();
    queues.work('q', () => 'ran');
    const at = new Date('2100-01-01T00:00:00Z');
    const [handle] = await queues.publish('job', 0, { at });

    await abort(db, (session) => queues.reschedule({ queue: 'q' }, { delayMs: 0, session }));
    expect(await queues.find()).toMatchObject([{ state: 'waiting', runAt: at }]);

    await commit(db, (session) => queues.reschedule({ queue: 'q' }, { delayMs: 0, session }));
    expect(await handle!.result()).toBe('ran');
  });

  it('a conflict with another writer makes withTransaction try again', async () => {
    const { db, scheduler, orders } = await start();
    await scheduler.schedule({ key: 'k', topic: 't', everyMs: 3_600_000 });
    let tries = 0;

    await commit(db, async (session) => {
      await orders.insertOne({}, { session });
      if (++tries === 1) await scheduler.pause('k');
      await scheduler.cancel('k', { session });
    });

    expect([tries, await scheduler.get('k')]).toEqual([2, null]);
  });

  it('from currentSession, every call joins the transaction, except a request and one that is given null', async () => {
    const storage = new AsyncLocalStorage<ClientSession>();
    const { db, pubsub, scheduler, queues, committedSoFar } = await start({ currentSession: () => storage.getStore() });
    queues.work('q', ({ payload }) => payload);
    await scheduler.schedule({ key: 'kept', topic: 't', everyMs: 3_600_000 });
    let afterwards!: () => Promise<void>;

    await abort(db, (session) =>
      storage.run(session, async () => {
        await Promise.all([pubsub.publish('t', 'in'), queues.publish('job', 'in'), scheduler.cancel('kept')]);
        await scheduler.schedule({ key: 'in', topic: 't' });
        await pubsub.publish('t', 'outside', { session: null });
        expect(await queues.request('job', 'asked')).toBe('asked');
        afterwards = AsyncLocalStorage.bind(() => pubsub.publish('t', 'afterwards'));
      }),
    );
    await afterwards();

    expect(await committedSoFar()).toEqual(['outside', 'afterwards']);
    expect([await scheduler.list(), await queues.find()]).toMatchObject([[{ key: 'kept' }], [{ payload: 'asked' }]]);
  });
});

it.each([
  ['capped', 'change-stream'],
  ['change-stream', 'capped'],
] as const)('a %s channel changes to %s, and keeps its schedules and jobs', async (from, to) => {
  const { db, pubsub: old } = await setUp(freshDb(REPLICA_SET), { transport: from });
  const queues = openQueues(db, { pubsub: old });
  await queues.bind('q', 'job');
  await queues.publish('job', 'job');
  await openScheduler(db, { pubsub: old }).schedule({ topic: 't', payload: 'schedule' });
  await old.close();

  const pubsub = open(db, { transport: to });
  record(pubsub, 'error');
  await expect(pubsub.ready()).rejects.toEqual(failure('INVALID_ARGUMENT', 'reset({ force: true })'));
  await pubsub.reset({ force: true });

  const received = pubsub.asyncIterator('t');
  await openScheduler(db, { pubsub }).start();
  expect(await next(received)).toBe('schedule');
  openQueues(db, { pubsub }).work('q', ({ payload }) => pubsub.publish('t', payload));
  expect(await take(received, 1)).toEqual(['job']);
  await until(() => db.listCollections({ name: 'mubsub_signals' }).hasNext());
  for (const name of ['mubsub', 'mubsub_signals']) expect(await db.collection(name).isCapped()).toBe(to === 'capped');
});

it('reset does not take over a collection that is no channel', async () => {
  const db = freshDb(REPLICA_SET);
  await db.collection('mubsub').insertOne({ mine: true });
  const pubsub = open(db, { transport: 'capped' }).on('error', () => {});

  await expect(pubsub.reset({ force: true })).rejects.toEqual(failure('INVALID_ARGUMENT', 'Drop it'));
  expect(await db.collection('mubsub').countDocuments({ mine: true })).toBe(1);
});
