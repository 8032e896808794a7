import { ObjectId } from 'mongodb';
import { Mongod } from '../../scripts/mongod/server';
import {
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
import { NO_POLLING, openScheduler, payloadsOf, setUpScheduler, timesOf } from '../support/scheduling';

describe.each(TRANSPORTS)('on the $transport transport', ({ transport, uri }) => {
  it('publishes a delay, a time and a cron, never early, when another instance took them', async () => {
    const { db, scheduler, messages } = await setUpScheduler({}, uri, { transport });
    await scheduler.start();
    const manager = openScheduler(db, { pubsub: open(db, { transport }) });
    const asked = Date.now();
    const payload = { id: new ObjectId(), when: new Date(5), bytes: Buffer.from('x'), $text: '$field' };
    const stored = await manager.scheduleMany([
      { topic: 't', key: 'delay', delayMs: 300, payload },
      { topic: 't', key: 'at', at: asked + 200, payload },
      { topic: 't', key: 'cron', cron: '* * * * * *', limit: 1, payload },
    ]);
    expect(stored[0]!.nextRunAt.getTime()).toBeGreaterThanOrEqual(asked + 300);

    for (let left = stored.length; left > 0; left--) {
      const { schedule, payload: received } = await next(messages);
      expect(Date.now()).toBeGreaterThanOrEqual(schedule!.scheduledFor.getTime());
      expect(schedule!.scheduledFor).toEqual(stored.find(({ key }) => key === schedule!.key)!.nextRunAt);
      expect(received).toEqual(payload);
    }
    await until(async () => (await manager.count()) === 0);
  });

  it('fires each occurrence once with four instances, and an interval does not drift', async () => {
    const { db, scheduler, firedWithin, messages } = await setUpScheduler({}, uri, { transport });
    const all = [scheduler, ...range(3).map(() => openScheduler(db, { pubsub: open(db, { transport }) }))];
    const fired = all.map((each) => record(each, 'fired'));
    await Promise.all(all.map((each) => each.start()));
    const { nextRunAt } = await scheduler.schedule({ topic: 't', everyMs: 30, limit: 20 });

    expect(timesOf(await take(messages, 20))).toEqual(range(20).map((n) => nextRunAt.getTime() + n * 30));
    expect(await firedWithin(100)).toEqual([]);
    await until(() => fired.flat().length >= 21);
    expect(fired.flat()).toHaveLength(21);
  });
});

it('fires a backlog oldest first, and keeps schedules of one topic apart [slow]', async () => {
  const { scheduler, messages } = await setUpScheduler();
  const past = Date.now() - 86_400_000;
  await scheduler.scheduleMany(
    range(2500)
      .reverse()
      .map((n) => ({ topic: 't', payload: n, at: past + n, misfire: 'skip' })),
  );
  await scheduler.start();

  expect(payloadsOf(await take(messages, 2500))).toEqual(range(2500));
});

it('goes on from the stored occurrence when the instance that fired last is closed', async () => {
  const { db, scheduler, messages } = await setUpScheduler();
  const first = openScheduler(db);
  await first.start();
  const { nextRunAt } = await first.schedule({ topic: 't', everyMs: 150, limit: 4 });
  await nextEvent(first, 'fired');
  await scheduler.start();
  await first.close();

  expect(timesOf(await take(messages, 4))).toEqual(range(4).map((n) => nextRunAt.getTime() + n * 150));
});

it.each([
  ['once', 1],
  ['skip', 0],
  ['all', 5],
] as const)('keeps overdue runs through a new registration, and then follows misfire: %s', async (misfire, count) => {
  const { db, scheduler, firedWithin } = await setUpScheduler({ misfireThresholdMs: 100 });
  const startAt = Date.now() + 500;
  const definition = { key: 'k', topic: 't', everyMs: 20, startAt, endAt: startAt + 80, misfire };
  const before = await openScheduler(db).schedule(definition);
  await until(() => Date.now() > startAt + 200);
  const misfired = nextEvent(scheduler, 'misfired');

  expect(await scheduler.schedule(definition)).toEqual(before);
  await scheduler.start();
  expect(await misfired).toEqual({ key: 'k', topic: 't', misfire, scheduledFor: new Date(startAt) });
  expect(timesOf(await firedWithin(0))).toEqual(range(count).map((n) => startAt + n * 20));
  expect(await scheduler.get('k')).toBeNull();
});

it('delays runs by their jitter, and names the nominal time in the message', async () => {
  const { scheduler, messages } = await setUpScheduler();
  await scheduler.start();
  const at = Date.now() + 100;
  const stored = await scheduler.scheduleMany(range(20).map((n) => ({ key: `${n}`, topic: 't', at, jitterMs: 300 })));
  const delays = stored.map(({ nextRunAt }) => nextRunAt.getTime() - at);

  expect(delays.every((delay) => delay >= 0 && delay < 300)).toBe(true);
  expect(new Set(delays).size).toBeGreaterThan(10);
  for (let left = stored.length; left > 0; left--) {
    const { schedule } = await next(messages);
    expect(schedule!.scheduledFor).toEqual(new Date(at));
    expect(Date.now()).toBeGreaterThanOrEqual(at + delays[Number(schedule!.key)]!);
  }
});

it('publishes again under a name that an earlier schedule had, even for the same time', async () => {
  const { scheduler, messages } = await setUpScheduler();
  await scheduler.start();
  for (const payload of [1, 2]) {
    await Promise.all([
      nextEvent(scheduler, 'fired'),
      scheduler.schedule({ key: 'k', topic: 't', at: new Date(0), payload }),
    ]);
  }

  expect(payloadsOf(await take(messages, 2))).toEqual([1, 2]);
});

it('marks a bad schedule failed, fires the others, and takes a corrected definition', async () => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  const errors = record(scheduler, 'error');
  await scheduler.scheduleMany([
    { key: 'query', topic: 't', source: { collection: 'c', query: { $nonsense: 1 } } },
    { key: 'damaged', topic: 't', cron: '* * * * * *' },
    { key: 'good', topic: 't', payload: 'good' },
  ]);
  await db.collection<any>('mubsub_schedules').updateOne({ _id: 'damaged' }, { $set: { 'timing.cron': 'x' } });
  await scheduler.start();
  await until(() => errors.length === 2);

  expect(payloadsOf(await firedWithin(0))).toEqual(['good']);
  expect(await scheduler.list({ status: 'failed' })).toMatchObject([
    { key: 'query', error: expect.stringContaining('$nonsense') },
    { key: 'damaged', error: expect.stringContaining('1 field') },
  ]);
  expect(errors).toContainEqual(failure('INVALID_ARGUMENT', '"query" has failed'));
  expect(await scheduler.schedule({ key: 'query', topic: 't', payload: 'corrected' })).not.toHaveProperty('error');
  expect(payloadsOf(await firedWithin(20))).toEqual(['corrected']);
});

it('leaves a schedule of a newer format alone, and refuses a collection of one', async () => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  await scheduler.schedule({ key: 'k', topic: 't' });
  await db.collection<any>('mubsub_schedules').updateOne({ _id: 'k' }, { $set: { v: 2 } });
  const error = nextEvent(scheduler, 'error');
  await scheduler.start();

  expect(await error).toEqual(failure('UNSUPPORTED', 'format version 2'));
  expect(await firedWithin(0)).toEqual([]);
  await expect(scheduler.get('k')).rejects.toEqual(failure('UNSUPPORTED'));
  await db.collection<any>('mubsub_meta').updateOne({ _id: 'schedules' }, { $set: { v: 2 } });
  await expect(openScheduler(db).start()).rejects.toEqual(failure('UNSUPPORTED', 'Upgrade'));
});

it('fires only what a transaction commits', async () => {
  const { db, scheduler, messages, firedWithin } = await setUpScheduler({}, REPLICA_SET);
  await scheduler.start();
  await db.client.withSession(async (session) => {
    session.startTransaction();
    await scheduler.schedule({ topic: 't', payload: 'aborted' }, { session });
    await session.abortTransaction();
    session.startTransaction();
    await scheduler.scheduleMany([{ key: 'k', topic: 't', payload: 'committed' }], { session });
    expect(await firedWithin(20)).toEqual([]);
    await session.commitTransaction();
  });

  expect((await next(messages)).payload).toBe('committed');
  expect(await firedWithin(20)).toEqual([]);
});

it('keeps its wake-ups out of the channel', async () => {
  const { db, pubsub, scheduler } = await setUpScheduler();
  const everything = pubsub.asyncIterator('*', { pattern: true });
  await scheduler.start();
  await openScheduler(db).schedule({ topic: 't', payload: 'last', delayMs: 50 });

  expect(await takeUntilLast(everything)).toEqual([]);
  expect(await db.collection('mubsub').countDocuments({ type: { $ne: 'init' } })).toBe(1);
});

it('sleeps through a schedule that is 30 days away, and examines few keys among 20,000 [slow]', async () => {
  const db = freshDb();
  await openScheduler(db).scheduleMany(range(20_000).map((n) => ({ topic: 't', delayMs: 30 * 86_400_000 + n })));
  const watched = connect(STANDALONE, db.databaseName, { monitorCommands: true });
  const checks: any[] = [];
  watched.client.on('commandStarted', ({ command }) => command.find === 'mubsub_schedules' && checks.push(command));
  const started = performance.now();
  await openScheduler(watched, { pollIntervalMs: 100 }).start();
  await until(() => checks.length >= 8);

  // Two checks belong to starting. A timer that overflowed would make the rest at once.
  expect(performance.now() - started).toBeGreaterThan(500);
  const { find, filter, sort, projection, hint, limit } = checks.at(-1);
  const { executionStats } = await db.command({ explain: { find, filter, sort, projection, hint, limit } });
  expect(executionStats.totalKeysExamined).toBeLessThanOrEqual(10);
  expect(executionStats.totalDocsExamined).toBe(0);
});

it('takes a backlog of large payloads in order, and holds no more than 48 MiB of it at once [slow]', async () => {
  const { db, scheduler, messages } = await setUpScheduler({}, STANDALONE, { channelOptions: { size: 2 ** 28 } });
  const text = 'x'.repeat(2 ** 20);
  await scheduler.scheduleMany(range(100).map((n) => ({ topic: 't', at: new Date(1000 - n), payload: { n, text } })));
  const watched = connect(STANDALONE, db.databaseName, { monitorCommands: true });
  const held = [0];
  watched.client.on('commandStarted', ({ command }) => {
    const count = ({ q }: any) => q._id.$in?.length ?? 1;
    if (command.updates?.[0].u.$inc) held.push(held.at(-1)! + count(command.updates[0]));
    if (command.delete === 'mubsub_schedules')
      for (const each of command.deletes) held.push(held.at(-1)! - count(each));
  });
  await openScheduler(watched, { leaseMs: NO_POLLING }).start();

  expect(payloadsOf(await take(messages, 100)).map(({ n }) => n)).toEqual(range(100).reverse());
  expect(Math.max(...held)).toBeLessThanOrEqual(48);
});

it('reports that it cannot read the state of pauseAll, and fires once it can [slow]', async () => {
  // A server has one fail point, which test files that run together cannot share.
  const { uri } = stopLater(await Mongod.start({ args: ['--setParameter', 'enableTestCommands=1'] }));
  const { db, scheduler, messages } = await setUpScheduler({}, uri);
  const firing = openScheduler(connect(uri, db.databaseName, { appName: 'no-meta' }));
  await firing.start();
  await scheduler.schedule({ topic: 't', payload: 1 });
  await nextEvent(firing, 'fired');
  const data = {
    failCommands: ['find'],
    errorCode: 13,
    appName: 'no-meta',
    namespace: `${db.databaseName}.mubsub_meta`,
  };
  const failPoint = (mode: string) => db.admin().command({ configureFailPoint: 'failCommand', mode, data });
  await failPoint('alwaysOn');
  const reported = nextEvent(firing, 'error');
  await scheduler.schedule({ topic: 't', payload: 2 });

  expect(await reported).toMatchObject({ code: 13 });
  await failPoint('off');
  expect(payloadsOf(await take(messages, 2))).toEqual([1, 2]);
});

it('starts and fires in several instances at once, on a client that does not promote numbers', async () => {
  const db = freshDb(STANDALONE, { promoteValues: false });
  const schedulers = range(4).map(() => openScheduler(db));
  await Promise.all(schedulers.map((each) => each.start()));
  const pubsub = open(db);
  const iterator = pubsub.asyncIterator('t');
  await pubsub.publish('t', 1, { key: 'k' });
  await pubsub.publish('t', 2, { key: 'k' });
  await schedulers[0]!.schedule({ topic: 't', payload: 'last' });

  expect(await takeUntilLast(iterator)).toEqual([1]);
});

it('learns, when its connection is back, of work that was added during the cut [slow]', async () => {
  const { db, scheduler, messages } = await setUpScheduler();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const pubsub = open(proxied).on('error', () => {});
  const firing = openScheduler(proxied, { pubsub }).on('error', () => {});
  await firing.start();
  await scheduler.schedule({ topic: 't', payload: 'before' });
  await nextEvent(firing, 'fired');
  proxy.cut({ refuse: true });
  await scheduler.schedule({ topic: 't', payload: 'during', delayMs: 200 });
  proxy.restore();

  expect(payloadsOf(await take(messages, 2))).toEqual(['before', 'during']);
});
