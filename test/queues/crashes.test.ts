// Only what a job did counts against it.
import { randomUUID } from 'node:crypto';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { ObjectId } from 'mongodb';
import type { Job } from '../../src';
import { busOf } from '../../src/bus/bus';
import { takeLease } from '../../src/leases/claim';
import { LeaseManager } from '../../src/leases/lease-manager';
import { openTable } from '../../src/tables/table';
import { JOBS } from '../../src/queues/indexes';
import { block } from '../support/block';
import {
  cleanUp,
  connect,
  freshDb,
  nextEvent,
  open,
  range,
  record,
  STANDALONE,
  startChild,
  throughProxy,
  until,
  uriOf,
} from '../support/harness';
import { openQueues } from '../support/scheduling';

async function setUp(config: object = {}) {
  const db = freshDb();
  const queues = openQueues(db);
  await Promise.all([queues.bind('q', 't'), queues.bind('other', 'other')]);
  const log = join(tmpdir(), `starts-${randomUUID()}`);
  writeFileSync(log, '');
  cleanUp(() => rmSync(log));
  const start = () =>
    startChild('misbehaving', { uri: uriOf(STANDALONE, db), role: 'worker', leaseMs: 1000, log, ...config });
  const isOver = async () => (await queues.find()).every(({ state }) => state === 'done' || state === 'dead');
  return {
    db,
    queues,
    start,
    publish: (payloads: object[], topic = 't') =>
      Promise.all(payloads.map((payload) => queues.publish(topic, payload))),
    /** The attempts at which a job's handler was started. */
    starts: (name: unknown) =>
      readFileSync(log, 'utf8')
        .split('\n')
        .filter(Boolean)
        .map((line) => JSON.parse(line))
        .filter(([each]) => each === name)
        .map(([, attempt]) => attempt),
    /** Starts a worker again whenever it has died, until every job has ended. Resolves with their states, by name. */
    supervise: async () => {
      for (let child = start(), ended = false; ; ended = false, child = start()) {
        void child.exited.then(() => (ended = true));
        if ((await until(async () => ((await isOver()) ? 'over' : ended))) === 'over') break;
      }
      return Object.fromEntries((await queues.find()).map(({ payload, state }) => [payload.name, state]));
    },
  };
}

const innocents = (count: number, more = {}) => range(count).map((name) => ({ name, ...more }));
const allDone = (count: number) => Object.fromEntries(range(count).map((name) => [name, 'done']));

it.each([
  [6, 3],
  [3, 0],
  [2, 7],
  [1, 0],
  [1, 4],
])(
  'buries a job that ends its process, and none of its batch (maxAttempts %i, at index %i)',
  async (maxAttempts, index) => {
    const { publish, supervise, starts } = await setUp({ work: { concurrency: 10, maxAttempts } });
    const mates: object[] = innocents(7, maxAttempts === 1 ? { block: 1 } : {});
    await publish(mates.toSpliced(index, 0, { name: 'poison', exit: 0 }));

    expect(await supervise()).toEqual({ poison: 'dead', ...allDone(7) });
    expect(starts('poison')).toEqual(range(maxAttempts, 1));
    for (const name of range(7)) expect(starts(name).length).toBeLessThanOrEqual(maxAttempts);
  },
);

it('spares the jobs of another queue in the process, and those that run when the crash comes late', async () => {
  const { publish, supervise } = await setUp({ queues: ['q', 'other'], work: { concurrency: 10, maxAttempts: 2 } });
  await publish([{ name: 'poison', exit: 100 }, ...innocents(2, { pause: 400 })]);
  await publish(
    [
      { name: 2, pause: 400 },
      { name: 3, pause: 400 },
    ],
    'other',
  );

  expect(await supervise()).toEqual({ poison: 'dead', ...allDone(4) });
});

it("does not count another's crash among the attempts of a job that then fails by itself", async () => {
  const { queues, publish, start } = await setUp({ work: { concurrency: 10, maxAttempts: 2 } });
  await publish([{ name: 'poison', exit: 0 }, { name: 'flaky' }]);
  await start().exited;
  let runs = 0;
  const handler = ({ payload }: Job) => {
    if (payload.name === 'flaky' && ++runs === 1) throw new Error('Once.');
  };
  queues.work('q', handler, { concurrency: 10, maxAttempts: 2, backoff: () => 0 });

  await until(async () => (await queues.find({ state: 'done' })).length === 2);
  expect(runs).toBe(2);
});

it('does not count a crash against the jobs that one slot had claimed ahead [slow]', async () => {
  const { db, queues, publish, start } = await setUp({ work: { maxAttempts: 2 } });
  await publish([...innocents(400), { name: 'poison', exit: 0 }, ...['a', 'b', 'c'].map((name) => ({ name }))]);
  await start().exited;
  const failed = new Set<string>();
  const handler = ({ payload: { name } }: Job) => {
    if (/^[abc]$/.test(name) && !failed.has(name) && failed.add(name)) throw new Error('Once.');
  };
  queues.work('q', handler, { maxAttempts: 2, backoff: () => 0 });

  const jobs = db.collection('mubsub_jobs');
  await until(async () => (await jobs.countDocuments({ finishedAt: { $exists: false } })) === 0);
  expect(await jobs.countDocuments({ $or: [{ state: 'dead' }, { ahead: true }] })).toBe(0);
});

it('does not let a long job on trial keep the next from starting', async () => {
  const { queues, publish, start, starts } = await setUp({ work: { concurrency: 10 } });
  await publish(innocents(2, { pause: 600_000 }));
  const child = start();
  await until(() => starts(1).length > 0);
  await child.kill();

  const started = new Set();
  const worker = queues.work('q', ({ id }) => new Promise(() => started.add(id)), { concurrency: 10, maxAttempts: 3 });
  cleanUp(() => worker.close({ timeoutMs: 0 }));

  expect(await until(() => started.size === 2)).toBe(true);
});

/** What a worker leaves when it dies between a claim and a start. */
const claimAndDie = (db: any) =>
  db
    .collection('mubsub_jobs')
    .updateMany({}, { $set: { state: 'running', lease: 'gone', due: new Date(0) }, $inc: { attempts: 1, claims: 1 } });

it('starts the long jobs of a dead process together, with no trial before a second crash', async () => {
  const { db, queues, publish } = await setUp();
  await publish(innocents(60));
  await claimAndDie(db);

  const handler = ({ payload }: Job) => (payload === 'fresh' ? payload : new Promise(() => {}));
  const worker = queues.work('q', handler, { concurrency: 100 });
  cleanUp(() => worker.close({ timeoutMs: 0 }));

  expect(await queues.request('t', 'fresh')).toBe('fresh');
});

it('starts nothing beside an isolated job that was cancelled, until its handler has stopped', async () => {
  const { db, queues, publish } = await setUp();
  const [[suspect]] = (await publish([{ name: 'suspect' }])) as any;
  await claimAndDie(db);
  await claimAndDie(db);
  await db.collection('mubsub_jobs').updateMany({}, { $set: { trial: { attempt: 2, count: 1 } } });
  await queues.publish('t', { name: 'next' });
  queues.work('other', () => 'pong');
  const events: string[] = [];
  const handler = async ({ payload, signal }: Job) => {
    events.push(payload.name);
    if (payload.name !== 'suspect') return;
    await new Promise((resolve) => signal.addEventListener('abort', resolve));
    await queues.request('other');
    events.push('stopped');
  };
  queues.work('q', handler, { concurrency: 2 });
  await until(() => events.length > 0);

  await queues.cancel({ id: suspect.id });

  await until(() => events.length === 3);
  expect(events).toEqual(['suspect', 'stopped', 'next']);
});

it('hands back a job whose worker closes while its last attempt is being recorded', async () => {
  const { db, queues, publish } = await setUp();
  const [[handle]] = (await publish([{}])) as any;
  await claimAndDie(db);
  const watched = connect(STANDALONE, db.databaseName, { monitorCommands: true });
  const pubsub = open(watched);
  const closed = new Promise((resolve) =>
    watched.client.on('commandStarted', ({ command }) => command.updates?.[0].u.$set?.trial && resolve(pubsub.close())),
  );
  openQueues(watched, { pubsub, leaseMs: 500 }).work('q', () => 'closed', { maxAttempts: 1 });
  await closed;

  queues.work('q', () => 'next', { maxAttempts: 1 });

  expect(await handle.result()).toBe('next');
});

it('counts from 1 after the first release has retried a job that had crashes', async () => {
  const { db, queues, publish } = await setUp();
  await publish([{}]);
  await db.collection('mubsub_jobs').updateMany({}, { $set: { claims: 2 } });
  const attempts: number[] = [];

  queues.work('q', ({ attempt }) => Promise.reject(new Error(`${attempts.push(attempt)}`)), { maxAttempts: 1 });

  await until(async () => (await queues.find({ state: 'dead' })).length);
  expect(attempts).toEqual([1]);
});

it('does not take a handler that blocks again and again for an outage', async () => {
  const { db } = await setUp();
  const queues = openQueues(db, { leaseMs: 300 });
  const handler = async ({ signal }: Job) => {
    for (let blocks = 0; blocks < 5; blocks++, await turn()) block(350);
    return signal.aborted;
  };
  queues.work('q', handler, { maxAttempts: 1 });

  expect(await queues.request('t')).toBe(false);
});

it('runs jobs again whose results waited behind a write that timed out', async () => {
  const { db, queues, publish } = await setUp();
  await publish(innocents(3));
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db, { serverSelectionTimeoutMS: 500 });
  const cutOff = openQueues(proxied, { leaseMs: 3000 });
  const errors = record(cutOff, 'error');
  const finishers: ((result: string) => void)[] = [];
  cutOff.work('q', () => finishers.length < 3 && new Promise((resolve) => finishers.push(resolve)), { concurrency: 3 });
  await until(() => finishers.length === 3);

  proxy.cut({ refuse: true });
  // Each takes a write of its own.
  for (const finish of finishers) finish('x'.repeat(3e6));
  await until(() => errors.length >= 4);
  proxy.restore();

  expect(await until(async () => (await queues.stats()).q!.done === 3)).toBe(true);
});

it('renews a lease while its jobs are still being read', async () => {
  const { db, queues, publish } = await setUp();
  await publish(innocents(3));
  const data = { failCommands: ['find'], appName: 'slow', blockConnection: true, blockTimeMS: 1500 };
  const slow = connect(STANDALONE, db.databaseName, { appName: 'slow', monitorCommands: true });
  // The look for work passes, and the read that follows the claim takes longer than the lease.
  const claimed = new Promise<void>((resolve) =>
    slow.client.on('commandStarted', ({ command }) => command.update === 'mubsub_jobs' && resolve()),
  );
  await db.admin().command({
    configureFailPoint: 'failCommand',
    mode: 'alwaysOn',
    data: { ...data, namespace: `${db.databaseName}.mubsub_jobs` },
  });
  cleanUp(() => db.admin().command({ configureFailPoint: 'failCommand', mode: 'off' }));
  openQueues(slow, { leaseMs: 1000 }).work('q', () => 'slow', { concurrency: 10, maxAttempts: 2 });
  await claimed;
  await until(async () => (await queues.find({ state: 'running' })).length === 3);
  queues.work('q', () => 'stolen', { concurrency: 10 });

  await until(async () => (await queues.find({ state: 'done' })).length === 3);
  expect(await queues.find()).toMatchObject(range(3).map(() => ({ result: 'slow', attempts: 1 })));
});

it('renews the leases of a batch whose results are written one by one, since the driver refuses one [slow]', async () => {
  const { db, queues, publish } = await setUp();
  await publish(innocents(20));
  const finishers: (() => void)[] = [];
  const unknown = Object.create(new ObjectId(), { _bsontype: { value: 'Int16' } });
  const handler = ({ payload, attempt }: Job) =>
    attempt > 1 ? 'again' : new Promise((resolve) => finishers.push(() => resolve(payload.name || { unknown })));
  const slow = openQueues(connect(STANDALONE, db.databaseName, { appName: 'slow' }), { leaseMs: 1500 });
  const warnings = record(slow, 'warning');
  slow.work('q', handler, { concurrency: 20 });
  await until(() => finishers.length === 20);
  queues.work('q', () => 'stolen', { concurrency: 20 });
  const data = { failCommands: ['update'], appName: 'slow', blockConnection: true, blockTimeMS: 150 };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
  cleanUp(() => db.admin().command({ configureFailPoint: 'failCommand', mode: 'off' }));

  for (const finish of finishers) finish();

  await until(async () => (await queues.find({ state: 'done' })).length === 20);
  expect(await queues.find()).toMatchObject(range(20).map(() => ({ attempts: 1 })));
  expect(warnings).toMatchObject([{ message: expect.stringContaining('its result cannot be stored') }]);
});

it('runs handlers that block once each, though together they outlast the lease', async () => {
  const { publish, start, starts, queues } = await setUp({ work: { concurrency: 8, maxAttempts: 3 } });
  await Promise.all([start().next(), start().next()]);

  const handles = await publish(innocents(16, { block: 250 }));

  expect(await Promise.all(handles.map(([handle]) => handle!.result()))).toEqual(range(16));
  expect(range(16).map(starts)).toEqual(range(16).map(() => [1]));
  expect(await queues.find({ state: 'dead' })).toEqual([]);
});

it.each([1, 20])(
  'keeps a result that comes after two leases if nobody has taken the job (maxAttempts %i)',
  async (maxAttempts) => {
    const { publish, start, starts } = await setUp({ work: { concurrency: 2, maxAttempts } });
    await start().next();

    const [[handle]] = (await publish([{ name: 'late', block: 2200 }])) as any;

    expect(await handle.result()).toBe('late');
    expect(starts('late')).toEqual([1]);
  },
);

it('says so when a late result is discarded', async () => {
  const { queues, publish, start, starts } = await setUp();
  const child = start();
  await child.next();
  const [[handle]] = (await publish([{ name: 'late', block: 4000 }])) as any;
  await until(() => starts('late').length > 0);

  queues.work('q', () => 'taken over');

  expect(await handle.result()).toBe('taken over');
  expect(await child.next()).toContain(`The result of job ${handle.id} in the queue "q" was discarded`);
});

it('does not announce a failure that it could not store, since another worker had taken the job', async () => {
  const { db, queues, publish } = await setUp();
  const [failures, warned] = [record(queues, 'failed'), nextEvent(queues, 'warning')];
  await publish([{}]);

  const handler = async () => {
    await db.collection('mubsub_jobs').updateOne({}, { $set: { lease: 'another' } });
    throw new Error('Too late.');
  };
  queues.work('q', handler, { maxAttempts: 1 });

  expect((await warned).message).toMatch(/failure \(Too late.\) of job .* was discarded/);
  expect([failures, await queues.find()]).toMatchObject([[], [{ state: 'running' }]]);
});

it.each([
  ['has not looked at its signal is kept', false, { result: 'first', attempts: 1 }],
  ['was told to stop is not taken for done, and costs no attempt', true, { result: 'second', attempts: 1 }],
])('after an outage, the result of a handler that %s', async (_, looks, expected) => {
  const { db, queues, publish } = await setUp();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const cutOff = openQueues(proxied, { leaseMs: 600 }).on('error', () => {});
  const warnings = record(cutOff, 'warning');
  let runs = 0;
  const handler = async (job: Job) => {
    if (++runs > 1) return 'second';
    proxy.hold();
    await (looks
      ? new Promise((resolve) => job.signal.addEventListener('abort', resolve))
      : new Promise((resolve) => setTimeout(resolve, 1500)));
    proxy.restore();
    return 'first';
  };
  cutOff.work('q', handler);
  const [[handle]] = (await publish([{}])) as any;

  await handle.result();

  expect(await queues.find()).toMatchObject([expected]);
  expect(warnings.filter(({ message }) => message.includes('discarded'))).toHaveLength(looks ? 1 : 0);
});

it('leaves the failure of a follow-up to a handler that listens for it, and otherwise fails the attempt', async () => {
  const { queues } = await setUp();
  const handler = async ({ payload, followUp }: Job) => {
    const refused = followUp('other', new Set());
    if (payload === 'catches') return refused.catch(() => 'caught');
    try {
      if (payload === 'awaits') await refused;
    } catch {
      return 'caught';
    }
  };
  queues.work('q', handler, { maxAttempts: 1 });

  expect([await queues.request('t', 'catches'), await queues.request('t', 'awaits')]).toEqual(['caught', 'caught']);
  await expect(queues.request('t', 'ignores')).rejects.toThrow('payload is a Set');
});

it('frees the slot of a job that is removed while its handler hangs, in another process too', async () => {
  const { db, queues } = await setUp();
  const elsewhere = openQueues(db, { leaseMs: 600_000 });
  let release!: () => void;
  elsewhere.work('q', ({ payload }) =>
    payload === 'hangs' ? new Promise<void>((resolve) => (release = resolve)) : payload,
  );
  expect(await queues.request('t', 'first')).toBe('first');
  const [hanging] = await queues.publish('t', 'hangs');
  await until(() => release);

  await queues.remove({ id: hanging!.id });

  expect(await queues.request('t', 'next')).toBe('next');
  release();
  expect((await nextEvent(elsewhere, 'warning')).message).toContain('discarded');
});

it("does not count a lease as renewed that is another's, when its outcome was written during the renewal", async () => {
  const { db, publish } = await setUp();
  const [[handle]] = (await publish([{}])) as any;
  const leases = new LeaseManager(openTable<any>(busOf(open(db)), JOBS), 600_000);
  await leases.table.ready();
  const [claim] = await leases.read(await leases.claim([handle.id], (lease) => ({ update: takeLease(lease) })));
  await db.collection('mubsub_jobs').updateOne({}, { $set: { lease: 'another' } });
  claim!.validUntil = 0;

  const renewing = leases.renew([claim!]);
  leases.drop(claim!);
  await renewing;

  expect(claim!.valid).toBe(false);
});
