// On a replica set a batch is written in a transaction, which its process may never finish.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Db } from 'mongodb';
import { Mongod } from '../../scripts/mongod/server';
import {
  connect,
  freshDb,
  range,
  record,
  REPLICA_SET,
  startChild,
  stopLater,
  throughProxy,
  until,
  uriOf,
} from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { results, setUp } from './flow/support';

/** The server itself ends a transaction only after a minute. */
const WITHOUT_THE_SERVERS_HELP_MS = 45_000;

async function backlog(count: number) {
  const parts = await setUp({}, REPLICA_SET);
  return { ...parts, handles: await Promise.all(range(count).map((n) => parts.publish(n))) };
}

async function oplogEntries(db: Db, collection: string, work: () => Promise<unknown>) {
  const { operationTime } = await db.command({ ping: 1 });
  await work();
  const ns = `${db.databaseName}.${collection}`;
  const filter = { ts: { $gt: operationTime }, $or: [{ ns }, { 'o.applyOps.ns': ns }] };
  return db.client.db('local').collection('oplog.rs').countDocuments(filter);
}

it.each([
  ['plain jobs', {}, {}],
  ['jobs with priorities', { priority: 1 }, {}],
  ['jobs with one attempt', {}, { maxAttempts: 1 }],
])('replicates %s in batches [slow]', async (_, order, options) => {
  const { db, queues, publish } = await setUp({}, REPLICA_SET);
  const handles = await Promise.all(range(3000).map((n) => publish(n, order)));

  const entries = await oplogEntries(db, 'mubsub_jobs', () => {
    queues.work('q', () => {}, { concurrency: 100, ...options });
    return results(handles);
  });

  expect(entries).toBeLessThan(1000);
});

it('replicates due schedules in batches', async () => {
  const db = freshDb(REPLICA_SET);
  const scheduler = openScheduler(db);
  await scheduler.scheduleMany(range(2000).map(() => ({ topic: 't', delayMs: 0 })));

  const entries = await oplogEntries(db, 'mubsub_schedules', async () => {
    await scheduler.start();
    await until(async () => (await scheduler.count()) === 0);
  });

  expect(entries).toBeLessThan(100);
});

describe.each(['SIGSTOP', 'SIGKILL'])('a process that gets %s', (signal) => {
  it.each([
    ['claims', 'running', 10],
    ['claims, beside a worker with one slot', 'running', 1],
    ['stores results', 'done', 10],
  ])('holds up no other worker when it does so as it %s [slow]', async (_, state, concurrency) => {
    const { db, queues, handles } = await backlog(30);
    const child = startChild('halting-worker', { uri: uriOf(REPLICA_SET, db), state, signal, leaseMs: 1000 });
    await child.next();
    // A few results take no transaction, so it may have stored some before it halted.
    const done = (await queues.find({ brief: true })).map(({ state }) => state === 'done');
    const left = range(30).filter((n) => !done[n]);
    const ran: number[] = [];

    queues.work('q', ({ payload }) => (ran.push(payload), 'healthy'), { concurrency });

    const all = Promise.all(left.map((n) => handles[n]!.result({ timeoutMs: WITHOUT_THE_SERVERS_HELP_MS })));
    expect([new Set(await all), ran.toSorted((a, b) => a - b)]).toEqual([new Set(['healthy']), left]);
    if (signal === 'SIGKILL') return;
    const before = await queues.find();
    child.process.kill('SIGCONT');
    child.send('close');
    expect([await child.exited, await queues.find()]).toEqual([0, before]);
  });
});

it("ends a frozen process's claim while another queue of this process keeps committing [slow]", async () => {
  const { db, queues, handles } = await backlog(30);
  await queues.bind('busy', 'busy');
  const refill = async () => void (await queues.publish('busy'));
  await Promise.all(range(300).map(refill));
  await startChild('halting-worker', { uri: uriOf(REPLICA_SET, db), state: 'running', signal: 'SIGSTOP' }).next();

  queues.work('busy', refill, { concurrency: 20 });
  queues.work('q', () => 'healthy', { concurrency: 10 });

  const all = await Promise.all(handles.map((handle) => handle.result({ timeoutMs: 20_000 })));
  expect(new Set(all)).toEqual(new Set(['healthy']));
});

it('lets cancel through to jobs that a frozen process is claiming [slow]', async () => {
  const { db, queues } = await backlog(30);
  await startChild('halting-worker', { uri: uriOf(REPLICA_SET, db), state: 'running', signal: 'SIGSTOP' }).next();

  expect(await queues.cancel({ queue: 'q' })).toBe(30);
});

it("passes over jobs that the application's own transaction has locked, and leaves that alone [slow]", async () => {
  const { db, queues, handles } = await backlog(40);
  const session = db.client.startSession();
  session.startTransaction();
  await db.collection<any>('mubsub_jobs').updateOne({ _id: handles[0]!.id }, { $set: { mine: true } }, { session });

  queues.work('q', () => {}, { concurrency: 10 });

  await results(handles.slice(-10));
  await session.commitTransaction();
  await Promise.all([results(handles), session.endSession()]);
  expect(await db.collection('mubsub_jobs').countDocuments({ mine: true, state: 'done' })).toBe(1);
});

it('runs each job once when the reply to a commit is lost', async () => {
  const { db, handles } = await backlog(8);
  const { proxy, db: far } = await throughProxy(REPLICA_SET, db);
  const lost = proxy.loseReplyTo('commitTransaction');
  const attempts: number[] = [];

  openQueues(far).work('q', ({ attempt }) => attempts.push(attempt), { concurrency: 10 });

  await Promise.all([lost, results(handles)]);
  expect(attempts).toEqual(range(8).map(() => 1));
});

it('runs each job once when workers compete for a backlog [slow]', async () => {
  const { db, handles } = await backlog(3000);
  const ran: number[] = [];

  for (const queues of range(3).map(() => openQueues(db)))
    queues.work('q', ({ payload }) => void ran.push(payload), { concurrency: 50 });

  await results(handles);
  expect(ran.toSorted((a, b) => a - b)).toEqual(range(3000));
});

it('begins no transaction under the strict Stable API, where a stalled one could not be ended', async () => {
  const { db, queues } = await backlog(20);
  const strict = connect(REPLICA_SET, db.databaseName, {
    monitorCommands: true,
    serverApi: { version: '1', strict: true },
  });
  const commands = record(strict.client, 'commandStarted');

  openQueues(strict)
    .on('warning', () => {})
    .work('q', () => {}, { concurrency: 10 });

  await until(async () => (await queues.find({ state: 'done' })).length === 20);
  expect(commands.filter(({ command }) => command.startTransaction)).toEqual([]);
});

it("ends a frozen process's transaction with no more than the role readWrite [slow]", async () => {
  const folder = mkdtempSync(join('.data', 'key-'));
  writeFileSync(join(folder, 'key'), 'secretsecret', { mode: 0o600 });
  const server = stopLater(await Mongod.start({ args: ['--replSet', 'rs', '--keyFile', join(folder, 'key')] }));
  rmSync(folder, { recursive: true });
  await server.command({ replSetInitiate: { _id: 'rs', members: [{ _id: 0, host: server.host }] } });
  await until(async () => (await server.command({ hello: 1 })).isWritablePrimary);
  await server.command({ createUser: 'root', pwd: 'secret', roles: ['root'] });
  const admin = connect(`mongodb://root:secret@${server.host}/?replicaSet=rs`, 'admin');
  await admin.command({ createUser: 'app', pwd: 'secret', roles: [{ role: 'readWrite', db: 'app' }] });
  const uri = `mongodb://app:secret@${server.host}/app?replicaSet=rs&authSource=admin`;
  const queues = openQueues(connect(uri, 'app'));
  await queues.bind('q', 't');
  const handles = (await Promise.all(range(20).map(() => queues.publish('t')))).flat();
  await startChild('halting-worker', { uri, state: 'running', signal: 'SIGSTOP' }).next();

  queues.work('q', () => 'healthy', { concurrency: 10 });

  expect(await handles[0]!.result({ timeoutMs: WITHOUT_THE_SERVERS_HELP_MS })).toBe('healthy');
});
