import type { Db } from 'mongodb';
import { performance } from '../../src/base/timers';
import { range, until } from '../support/harness';
import { serve } from './support';

const JOBS = 6000;
const SCHEDULES = 4000;

/** What the server examines in the jobs and the schedules while `work` runs. */
async function profile(db: Db, work: () => Promise<unknown>) {
  await db.createCollection('system.profile', { capped: true, size: 8_000_000 });
  await db.command({ profile: 2 });
  await work();
  await db.command({ profile: 0 });
  const entries = await db
    .collection('system.profile')
    .find({ ns: /_(jobs|schedules)$/ })
    .toArray();
  await db.dropCollection('system.profile');
  const sum = (field: string) => entries.reduce((total, entry) => total + (entry[field] ?? 0), 0);
  return { commands: entries.length, keys: sum('keysExamined'), documents: sum('docsExamined') };
}

/** One queue of jobs that wait for tomorrow, one of jobs that died yesterday, and schedules of next year. */
async function crowded() {
  const dashboard = await serve();
  const { db, queues, scheduler } = dashboard;
  await Promise.all([queues.bind('later', 'later'), queues.bind('broken', 'broken')]);
  await Promise.all(range(JOBS).map((n) => queues.publish(n % 2 ? 'later' : 'broken', n, { delayMs: 86_400_000 })));
  const died = { $set: { state: 'dead', finishedAt: new Date(Date.now() - 86_400_000) }, $unset: { due: true } };
  await db.collection('mubsub_jobs').updateMany({ queue: 'broken' }, died);
  await scheduler.scheduleMany(range(SCHEDULES).map((n) => ({ topic: `t${n % 2}`, delayMs: 3e10 + n })));
  // It makes an index at its first call.
  await queues.stats();
  return dashboard;
}

it('reads little for the live charts and for each page, however much is stored [slow]', async () => {
  const { db, get } = await crowded();
  const reads: [string, Record<string, string>, most: number][] = [
    ['pulse', {}, 20],
    ['attention', {}, 2020],
    ['jobs', {}, 30],
    ['jobs', { state: 'dead' }, 30],
    ['jobs', { state: 'running' }, 30],
    ['jobs', { queue: 'later' }, 30],
    ['jobs', { search: 'later' }, 30],
    ['jobs', { search: 'unknown' }, 30],
    ['jobs', { queue: 'later', state: 'dead' }, 1030],
    ['jobs', { search: 'broken', state: 'waiting' }, 1002],
    ['schedules', {}, 30],
    ['schedules', { status: 'active' }, 30],
    ['schedules', { status: 'failed' }, 30],
    ['schedules', { search: 't1' }, 60],
  ];

  for (const [name, query, most] of reads) {
    const { commands, keys, documents } = await profile(db, () => get(name, query));
    expect(commands).toBeGreaterThan(0);
    expect([name, query, Math.max(keys, documents, most)]).toEqual([name, query, most]);
  }
  expect(await get('jobs', { queue: 'later', state: 'dead' })).toEqual({
    rows: [],
    next: expect.any(String),
    searched: 1000,
  });
});

it('counts no more than 1,000 due jobs for the chart [slow]', async () => {
  const { db, get } = await crowded();
  await db.collection('mubsub_jobs').updateMany({ queue: 'later' }, { $set: { due: new Date(0) } });

  const { keys } = await profile(db, async () => expect((await get('pulse')).dueJobs).toBe(1000));
  expect(keys).toBeLessThan(1020);
});

it('counts everything once for many tabs, and then rests for as long as that was dear [slow]', async () => {
  const { db, get, post } = await crowded();
  const tabs = () => Promise.all(range(10).flatMap(() => [get('queues'), get('schedule-counts')]));

  const cost = await profile(db, tabs);
  expect(cost.keys).toBeGreaterThanOrEqual(JOBS + SCHEDULES);
  expect(cost.keys).toBeLessThan(JOBS + SCHEDULES + 50);
  expect(cost.documents).toBeLessThan(10);
  const first = await get('queues');
  const second = await until(async () => {
    const page = await get('queues');
    return page.countedAt > first.countedAt && page;
  });
  expect(second.countedAt - first.countedAt).toBeGreaterThanOrEqual(JOBS / 2);

  // Too dear to count again for a click, which shows all the same.
  await db.collection('mubsub_jobs').insertMany(range(JOBS).map((n) => ({ queue: 'later', to: '', due: new Date(n) })));
  const { countedAt } = await until(async () => {
    const page = await get('queues');
    return page.totals.waiting > JOBS ? page : undefined;
  });
  await post('queue-pause', { queue: 'later' });
  expect(await get('queues', { name: 'later' })).toMatchObject({ countedAt, rows: [{ paused: true }] });
});

it('finds trouble behind 100,000 jobs of another queue, and reads few of them [slow]', async () => {
  const { db, queues, get } = await serve();
  await Promise.all([queues.bind('bulk', 'bulk'), queues.bind('small', 'small')]);
  const job = (queue: string, due: number, to = '') => ({ queue, to, state: 'waiting', due: new Date(due) });
  await db
    .collection('mubsub_jobs')
    .insertMany([...range(101_000).map((n) => job('bulk', n)), job('bulk', 200_000, 'named'), job('small', 300_000)]);
  await queues.stats();
  await queues.find({ state: 'dead', lastEndedFirst: true });
  let problems: any[] = [];

  const { keys, documents } = await profile(db, async () => ({ problems } = await get('attention')));

  expect(problems.map(({ message }) => message.split('. ')[0])).toEqual([
    '"bulk" has 1,000+ overdue jobs',
    '"bulk" has 1 overdue job for the instance "named"',
    '"small" has 1 overdue job',
  ]);
  expect(Math.max(keys, documents)).toBeLessThan(1100);
  expect(await until(() => get('top-queues').catch(() => undefined))).toMatchObject({ totals: { waiting: 101_002 } });
});

it('never counts a large store again by itself, but does when it is asked to [slow]', async () => {
  const { db, queues, get } = await serve();
  await queues.bind('q', 't');
  await db.collection('mubsub_jobs').insertMany(range(101_000).map((n) => ({ queue: 'q', to: '', due: new Date(n) })));
  await queues.stats();
  const { countedAt } = await until(() => get('queues').catch(() => undefined));

  // The library's own clock, a day later.
  const now = performance.now;
  const clock = jest.spyOn(performance, 'now').mockImplementation(() => now() + 86_400_000);
  const later = await profile(db, () => get('queues')).finally(() => clock.mockRestore());
  expect(later.commands).toBe(0);

  await get('recount');
  await until(async () => (await get('queues')).countedAt > countedAt);
});
