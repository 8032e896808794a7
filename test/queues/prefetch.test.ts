// A worker whose handlers are quick claims more jobs than it has slots.
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import type { Job } from '../../src';
import { deferred } from '../../src/base/async';
import { realTime } from '../../src/base/time';
import { Contention } from '../../src/leases/contention';
import { PrefetchSizer } from '../../src/queues/prefetch-sizer';
import { cleanUp, range, until } from '../support/harness';
import { openQueues } from '../support/scheduling';
import { setUp } from './flow/support';

const JOBS = 1500;

const inState = (db: Db, state: string) => db.collection('mubsub_jobs').countDocuments({ state });

/** Until the returned function is called, every handler counts as quick and no job as having waited, on any machine. */
function stopTheWatch() {
  const now = jest.spyOn(realTime, 'now').mockReturnValue(performance.now());
  const goOn = () => now.mockRestore();
  cleanUp(goOn);
  return goOn;
}

async function backlog() {
  const parts = await setUp();
  const handles = await Promise.all(range(JOBS).map((n) => parts.publish(n)));
  return { ...parts, ids: handles.map(({ id }) => id), letTimePass: stopTheWatch() };
}

/**
 * Works a backlog with one slot, and stays in a job that has others claimed behind it until `release` is called.
 * `whileStuck` is the last thing that this job does.
 */
async function stuckWithReserve(whileStuck?: (n: number) => Promise<unknown>) {
  const parts = await backlog();
  const started: number[] = [];
  const [stuck, released] = [deferred<number>(), deferred()];
  cleanUp(() => released.resolve());
  let wasStuck = false;
  const worker = parts.queues.work('q', async ({ payload: n }) => {
    started.push(n);
    if (wasStuck || n < 200 || n % 50 !== 0) return;
    const [next] = await parts.queues.find({ id: parts.ids[n + 1]! });
    if (!(wasStuck = next!.state === 'running')) return;
    stuck.resolve(n);
    await released.promise;
    await whileStuck?.(n);
  });
  return { ...parts, worker, started, at: await stuck.promise, release: () => released.resolve() };
}

it('claims batches larger than its concurrency, keeps to that, and starts each job once and in order', async () => {
  const { db, queues } = await backlog();
  const started: number[] = [];
  let [running, most] = [0, 0];
  await db.createCollection('system.profile', { capped: true, size: 8_000_000 });
  await db.command({ profile: 2 });
  const handler = async ({ payload }: Job) => {
    started.push(payload);
    most = Math.max(most, ++running);
    await turn();
    running--;
  };
  const worker = queues.work('q', handler, { concurrency: 5 });
  await until(() => started.length >= JOBS);
  await worker.close();
  await db.command({ profile: 0 });

  expect([started, most]).toEqual([range(JOBS), 5]);
  expect(await db.collection('mubsub_jobs').countDocuments({ state: 'done', attempts: 1 })).toBe(JOBS);
  const claims = await db.collection('system.profile').find({ 'command.u.$set.state': 'running' }).toArray();
  const largest = Math.max(...claims.map(({ nModified }) => nModified));
  expect([largest > 5, largest <= 55]).toEqual([true, true]);
});

it('hands back what waits behind a slow job, at no cost, and another worker does it', async () => {
  const { db, at, letTimePass } = await stuckWithReserve();
  letTimePass();
  const others: Job[] = [];
  openQueues(db).work('q', (job) => void others.push(job), { concurrency: 100 });

  await until(() => others.length >= JOBS - at - 1);
  expect(others.filter(({ attempt }) => attempt !== 1)).toEqual([]);
});

it('keeps the order through a hand-back', async () => {
  const { db, started, release, letTimePass } = await stuckWithReserve();
  letTimePass();
  await until(async () => (await inState(db, 'running')) === 1);
  release();

  await until(() => started.length >= JOBS);
  expect(started).toEqual(range(JOBS));
});

it('does not start a job that the handler before it has cancelled', async () => {
  const { queues, ids, started, at, release } = await stuckWithReserve((n) => queues.cancel({ id: ids[n + 1]! }));
  release();

  await until(() => started.includes(at + 2));
  expect(started).not.toContain(at + 1);
});

it('starts none of them once a pause has resolved', async () => {
  const { db, queues, started, at, release } = await stuckWithReserve(() => queues.pause('q'));
  release();

  await until(async () => (await inState(db, 'running')) === 0);
  expect(started).toEqual(range(at + 1));
});

it('hands them back when it closes', async () => {
  const { db, worker, started, at, release } = await stuckWithReserve();
  const closing = worker.close();
  release();
  await closing;

  expect(started).toEqual(range(at + 1));
  expect(await db.collection('mubsub_jobs').countDocuments({ state: 'waiting', attempts: 0 })).toBe(JOBS - at - 1);
});

it('records when a job began that had to wait for its slot', async () => {
  const { ids, stored, at, release } = await stuckWithReserve(() => sleep(60));
  const releasedAt = Date.now();
  release();

  const after = await until(async () => {
    const job = await stored({ id: ids[at + 1]! });
    return job.state === 'done' ? job : undefined;
  });
  expect(Number(after.startedAt)).toBeGreaterThan(releasedAt + 30);
});

it.each([
  ['a priority', { priority: 1 }, {}],
  ['one attempt', {}, { maxAttempts: 1 }],
])('claims nothing ahead with %s', async (_, order, options) => {
  const { db, queues, publish } = await setUp();
  await Promise.all(range(200).map((n) => publish(n, order)));
  stopTheWatch();
  const unclaimed = deferred<number>();
  const handler = async ({ payload }: Job) => {
    if (payload === 150) unclaimed.resolve(await inState(db, 'waiting'));
  };
  queues.work('q', handler, options);

  expect(await unclaimed.promise).toBe(49);
});

it('prefetches again once its queue has no more jobs with a priority', async () => {
  const { db, queues, publish } = await setUp();
  await queues.remove({ id: (await publish(0, { priority: 1 })).id });
  await Promise.all(range(400).map((n) => publish(n)));
  stopTheWatch();
  const claimed = deferred<number>();
  let most = 0;
  queues.work('q', async ({ payload }) => {
    if (payload > 300) most = Math.max(most, await inState(db, 'running'));
    if (payload === 350) claimed.resolve(most);
  });

  expect(await claimed.promise).toBeGreaterThan(2);
});

it.each([
  ['few quick jobs', 10, range(100).map(() => 0), 0],
  ['many', 10, range(500).map(() => 0), 100],
  ['many, in many slots', 500, range(5000).map(() => 0), 1000],
  ['jobs of 6 ms', 10, range(500).map(() => 6), 0],
  ['a slow job after many quick ones', 10, [...range(500).map(() => 0), 1000], 0],
])('goes by the pace: %s', (_, concurrency, times, ahead) => {
  const sizer = new PrefetchSizer(concurrency, { now: () => 0 });
  for (const ms of times) sizer.handlerTook(ms);

  expect(sizer.count).toBe(ahead);
});

it('forgets the pace after a rest', () => {
  let now = 0;
  const sizer = new PrefetchSizer(10, { now: () => now });
  for (let n = 0; n < 500; n++) sizer.handlerTook(0);
  now = 6000;
  const afterRest = sizer.count;
  sizer.handlerTook(0);

  expect([afterRest, sizer.count]).toEqual([0, 0]);
});

it("keeps prefetching across the longest waits for other workers' claims", () => {
  const contention = new Contention(30_000);
  const waits = range(100).map(() => contention.yielded(range(1000).map(String)));
  let now = 0;
  const sizer = new PrefetchSizer(10, { now: () => now });
  for (let n = 0; n < 500; n++) sizer.handlerTook(0);
  now = 3 * Math.max(...waits);

  expect(sizer.count).toBe(100);
});
