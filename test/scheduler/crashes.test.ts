import { FaultProxy } from '../../scripts/proxy';
import { failNext } from '../database/support';
import {
  freshDb,
  next,
  nextEvent,
  range,
  record,
  STANDALONE,
  startChild,
  stopLater,
  take,
  until,
  uriOf,
} from '../support/harness';
import { openQueues, openScheduler, payloadsOf, setUpScheduler, timesOf } from '../support/scheduling';

const CLAIM = { command: 'update', collection: 'mubsub_schedules', when: 'after' };

it.each([
  ['after its claim', CLAIM],
  ['before its publish', { command: 'insert', collection: 'mubsub', when: 'before' }],
  ['between publishing and recording', { command: 'insert', collection: 'mubsub', when: 'after' }],
])('publishes once when a process is killed %s', async (_, point) => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  await scheduler.scheduleMany(range(5).map((n) => ({ key: `${n}`, topic: 't', payload: n, at: new Date(n) })));
  await startChild('scheduler', { uri: uriOf(STANDALONE, db), leaseMs: 1000, stopAt: { ...point, signal: 'SIGKILL' } })
    .exited;

  expect(await scheduler.cancel('0')).toBe(false);
  await scheduler.start();
  await until(async () => (await scheduler.count()) === 0);
  expect(payloadsOf(await firedWithin(0))).toEqual(range(5));
});

it('makes one job for each occurrence and bound queue when a process is killed after storing them', async () => {
  const { db, scheduler } = await setUpScheduler();
  const queues = openQueues(db);
  await Promise.all([queues.bind('a', 't'), queues.bind('b', '*', { pattern: true })]);
  const define = [{ key: 'k', topic: 't', payload: 'p', deliverTo: 'queues', everyMs: 50, limit: 3 }];
  const stopAt = { command: 'insert', collection: 'mubsub_jobs', when: 'after', signal: 'SIGKILL' };
  await startChild('scheduler', { uri: uriOf(STANDALONE, db), leaseMs: 1000, define, stopAt }).exited;
  expect((await queues.find()).length).toBeGreaterThan(0);
  await scheduler.start();
  await until(async () => (await scheduler.count()) === 0);

  expect(await queues.stats()).toMatchObject({ a: { waiting: 3 }, b: { waiting: 3 } });
  const job = await new Promise((resolve) => queues.work('a', resolve));
  expect(job).toMatchObject({ payload: 'p', schedule: { key: 'k' } });
});

it('does not publish when a frozen process wakes after the channel has overwritten the occurrence', async () => {
  const { db, pubsub, scheduler, messages, firedWithin } = await setUpScheduler({}, STANDALONE, {
    channelOptions: { max: 10 },
  });
  await scheduler.schedule({ topic: 't', payload: 'once' });
  // A lone schedule comes back with its claim.
  const stopAt = { ...CLAIM, command: 'findAndModify', signal: 'SIGSTOP' };
  const frozen = startChild('scheduler', { uri: uriOf(STANDALONE, db), leaseMs: 500, stopAt });
  while ((await frozen.next()) !== 'stopping');
  await Promise.all([nextEvent(scheduler, 'fired'), scheduler.start()]);
  expect((await next(messages)).payload).toBe('once');
  for (const n of range(12)) await Promise.all([pubsub.publish('t', n), next(messages)]);
  frozen.process.kill('SIGCONT');
  frozen.send('close');
  await frozen.exited;

  expect(await firedWithin(0)).toEqual([]);
});

it.each([5, -5])("goes by the database's clock in a process whose own is %i minutes off", async (minutes) => {
  const { db, messages } = await setUpScheduler();
  const started = Date.now();
  const define = [
    { topic: 't', delayMs: 300 },
    { topic: 't', cron: '* * * * * *', limit: 2 },
  ];
  startChild('scheduler', { uri: uriOf(STANDALONE, db), skewMs: minutes * 60_000, define });
  const received = await take(messages, 3);

  expect(Math.min(...timesOf(received))).toBeGreaterThan(started);
  expect(Math.max(...timesOf(received))).toBeLessThanOrEqual(Date.now());
  expect(Math.max(...received.map(({ publishedAt }) => publishedAt.getTime()))).toBeLessThanOrEqual(Date.now());
});

it('closes and exits while its connection is cut', async () => {
  const { db, messages } = await setUpScheduler();
  const proxy = stopLater(await FaultProxy.start());
  const child = startChild('scheduler', {
    uri: proxy.route(uriOf(STANDALONE, db)),
    define: [{ topic: 't', everyMs: 10 }],
  });
  await child.next();
  await next(messages);
  proxy.cut({ refuse: true });
  child.send('close');

  expect(await child.exited).toBe(0);
});

it('marks a schedule as failed that keeps killing its process, and fires those that were claimed with it [slow]', async () => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  // The child's serializer exits when it reads this payload, which it does to add the documents.
  const source = { collection: 'things', query: {} };
  await scheduler.schedule({ key: 'poison', topic: 'elsewhere', payload: 'fatal', source, at: new Date(0) });
  await scheduler.scheduleMany(range(3).map((n) => ({ topic: 't', payload: n, source, at: new Date(1) })));

  let said: unknown;
  for (let crashes = 0; !said; crashes++) {
    expect(crashes).toBeLessThan(12);
    const child = startChild('misbehaving', { uri: uriOf(STANDALONE, db), role: 'scheduler', leaseMs: 500 });
    said = await child
      .next()
      .then((first) => (first === 'ready' ? child.next() : first))
      .catch(() => undefined);
  }

  expect(said).toMatch(/"poison" has failed.*died or stalled in each of the last 3/);
  await until(async () => (await scheduler.count()) === 1);
  expect(await scheduler.get('poison')).toMatchObject({ status: 'failed' });
  expect(
    payloadsOf(await firedWithin(0))
      .map(({ payload }) => payload)
      .sort(),
  ).toEqual(range(3));
}, 120_000);

it('fires thousands of schedules that have met two crashes in a few writes, and not one by one', async () => {
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const scheduler = openScheduler(db);
  await scheduler.scheduleMany(range(2000).map(() => ({ topic: 't', delayMs: 0 })));
  await db.collection('mubsub_schedules').updateMany({}, { $set: { lease: 'gone', attempts: 2, claims: 2 } });
  const [commands, fired] = [record(db.client, 'commandStarted'), record(scheduler, 'fired')];

  await scheduler.start();

  await until(() => fired.length === 2000);
  expect(commands.filter(({ command }) => command.insert === 'mubsub').length).toBeLessThan(100);
});

it("answers false to a one-off's trigger whose message cannot be written, and keeps the schedule", async () => {
  const { db, scheduler, messages } = await setUpScheduler();
  const errors = record(scheduler, 'error');
  await scheduler.schedule({ key: 'k', topic: 't', payload: 'kept', delayMs: 1e9 });
  await failNext(db, 'mubsub', ['insert'], { errorCode: 2 }, 1);

  expect([await scheduler.trigger('k'), errors]).toMatchObject([false, [{ code: 2 }]]);

  await scheduler.start();
  expect((await next(messages)).payload).toBe('kept');
});
