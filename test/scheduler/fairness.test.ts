import type { Db } from 'mongodb';
import type { Scheduler } from '../../src';
import { connect, freshDb, next, open, range, record, STANDALONE, until } from '../support/harness';
import { openQueues, openScheduler, setUpScheduler } from '../support/scheduling';

/**
 * A source that is read until `closeAmidSources` ends it. It takes many short steps, as a real slow query does: one
 * long sleep would hold one of the few tickets with which MongoDB 7 and 8 admit reads.
 */
async function endlessSource(db: Db) {
  await db.collection('endless').insertMany(range(20_000).map(() => ({})));
  return { collection: 'endless', query: { $where: 'sleep(15) && false' } };
}

async function closeAmidSources(scheduler: Scheduler, db: Db) {
  const admin = connect(STANDALONE, 'admin');
  let isClosed = false;
  const closed = scheduler
    .on('error', () => {})
    .close()
    .finally(() => (isClosed = true));
  await until(async () => {
    const { inprog } = await admin.command({ currentOp: 1, ns: `${db.databaseName}.endless` });
    await Promise.all(inprog.map(({ opid }: any) => admin.command({ killOp: 1, op: opid })));
    return isClosed && inprog.length === 0;
  });
  await closed;
}

it.each(['subscribers', 'queues'] as const)(
  "does not use up the application's allowance while it catches up for %s",
  async (deliverTo) => {
    const db = freshDb();
    const pubsub = open(db, { maxBacklogBytes: 1_000_000 });
    const queues = openQueues(db, { pubsub });
    await Promise.all([queues.bind('q', 'large'), queues.bind('own', 'tiny')]);
    const scheduler = openScheduler(db, { pubsub, queues });
    const fired = record(scheduler, 'fired');
    await scheduler.schedule({
      key: 'k',
      topic: 'large',
      payload: 'x'.repeat(100_000),
      everyMs: 1000,
      misfire: 'all',
      limit: 500,
      deliverTo,
    });
    const past = new Date(Date.now() - 1_000_000);
    await db.collection('mubsub_schedules').updateMany({}, { $set: { next: past, runAt: past, due: past } });

    await scheduler.start();
    let publishes = 0;
    for (; fired.length === 0; publishes++) {
      await Promise.all([1, 2].flatMap((n) => [pubsub.publish('tiny', n), queues.publish('tiny', n)]));
    }

    expect(publishes).toBeGreaterThan(2);
    expect(fired).toHaveLength(500);
  },
);

it('fires a plain schedule before the 5,000 slow sources that fell due ahead of it', async () => {
  const { db, scheduler, messages } = await setUpScheduler();
  const source = await endlessSource(db);
  await scheduler.scheduleMany(range(5000).map(() => ({ topic: 'slow', source, at: new Date(0) })));
  await scheduler.schedule({ topic: 't', payload: 'plain' });

  await scheduler.start();

  expect((await next(messages)).payload).toBe('plain');
  expect(await scheduler.count({ topic: 'slow' })).toBe(5000);
  // Those that were put off have not begun, so they can still be cancelled.
  let cancelled = 0;
  await until(async () => (cancelled += await scheduler.cancelMany({ topic: 'slow' })) > 3500);
  await closeAmidSources(scheduler, db);
});

it.each([
  ['cancel', (scheduler: Scheduler) => scheduler.cancel('k'), true],
  ['cancelMany', (scheduler: Scheduler) => scheduler.cancelMany({ topic: 't' }), 1],
])('lets %s have a one-off that was claimed only to be put off', async (_, cancel, expected) => {
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const scheduler = openScheduler(db);
  await scheduler.schedule({ key: 'k', topic: 't', source: { collection: 'things', query: {} } });
  const schedules = db.collection('mubsub_schedules');
  await schedules.updateOne({}, { $set: { lease: 'putting off', attempts: 1, claims: 1 } });
  const commands = record(db.client, 'commandSucceeded');

  const cancelled = cancel(scheduler);
  await until(() => commands.filter(({ commandName }) => commandName === 'find').length >= 2);
  await schedules.updateOne({}, { $set: { attempts: 0, claims: 0 }, $unset: { lease: true } });

  expect([await cancelled, await scheduler.count()]).toEqual([expected, 0]);
});

it('fires every source that it has put off, once', async () => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  await db.collection('things').insertOne({});
  await scheduler.scheduleMany(
    range(3000).map((payload) => ({ topic: 't', payload, source: { collection: 'things', query: {} } })),
  );

  const fired = record(scheduler, 'fired');
  await scheduler.start();
  await until(() => fired.length >= 3000);

  expect(await scheduler.count()).toBe(0);
  expect((await firedWithin(0)).map(({ payload }) => payload.payload).sort((a, b) => a - b)).toEqual(range(3000));
});

it.each([
  ['a quick source', 100, { source: { collection: 'things', query: {} } }],
  ['a plain schedule on a small pool', 9, {}],
])('fires %s beside 16 slow sources', async (_, maxPoolSize, definition) => {
  const db = freshDb();
  await db.collection('things').insertOne({});
  const scheduler = openScheduler(connect(STANDALONE, db.databaseName, { maxPoolSize }));
  const fired = record(scheduler, 'fired');
  const source = await endlessSource(db);
  await scheduler.scheduleMany(range(16).map(() => ({ topic: 'slow', source })));
  await scheduler.schedule({ topic: 'other', delayMs: 500, ...definition });

  await scheduler.start();

  expect((await until(() => fired[0])).topic).toBe('other');
  await closeAmidSources(scheduler, db);
});
