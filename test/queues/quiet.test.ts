// What a quiet application asks of its database, and that saving commands loses no wake-up.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Db } from 'mongodb';
import { freshDb, next, open, REPLICA_SET, STANDALONE, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

/** The commands that are sent on the signals' channel, and on anything else but for reading the clock. */
function watch(db: Db) {
  const commands = { signals: [] as string[], others: [] as string[] };
  db.client.on('commandStarted', ({ commandName, command }) => {
    const collection = String(command.collection ?? command[commandName]);
    if (commandName !== 'hello') commands[collection.endsWith('_signals') ? 'signals' : 'others'].push(commandName);
  });
  return commands;
}

/** One process, once it has found that it is alone. */
async function setUp() {
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const pubsub = open(db);
  const queues = openQueues(db, { pubsub });
  const scheduler = openScheduler(db, { pubsub, queues });
  await Promise.all([queues.bind('q', 't'), queues.bind('elsewhere', 'e'), scheduler.start()]);
  queues.work('q', () => {});
  const commands = watch(db);
  const isDone = async () => (await queues.find({ state: 'done' })).length > 0;
  await until(async () => {
    await queues.remove({ queue: 'q' });
    await sleep(100);
    commands.signals.length = 0;
    await queues.publish('t');
    await until(isDone);
    return !commands.signals.includes('insert');
  });
  return { db, pubsub, queues, scheduler };
}

const succeeded = (db: Db, name: string) =>
  new Promise((resolve) => db.client.on('commandSucceeded', ({ commandName }) => commandName === name && resolve(0)));

it('takes at most 6 commands for a lone job, and for a lone schedule [slow]', async () => {
  const { db, pubsub, queues, scheduler } = await setUp();
  const messages = pubsub.asyncIterator('s');
  await scheduler.schedule({ topic: 's', payload: 'first' });
  await next(messages);
  await until(async () => (await scheduler.count()) === 0);
  const { others, signals } = watch(db);
  const taken = () => others.splice(0).filter((name) => name !== 'getMore');

  await Promise.all([succeeded(db, 'update'), queues.publish('t')]);
  expect(taken().length).toBeLessThanOrEqual(6);
  // A process that is held up, as on a busy machine, looks at pauseAll once more.
  const commands = await until(async () => {
    await Promise.all([succeeded(db, 'delete'), scheduler.schedule({ topic: 's', delayMs: 50 })]);
    const names = taken();
    return names.join().includes('find,find,insert') ? undefined : names;
  });
  // The sixth is the subscriber's read.
  expect(commands).toEqual(['update', 'findAndModify', 'find', 'insert', 'delete']);
  expect(signals).not.toContain('insert');
});

it('wakes a process that has joined one which was alone [slow]', async () => {
  const { db, queues } = await setUp();
  const other = openQueues(db);
  other.work('elsewhere', ({ payload }) => payload);

  for (const n of [1, 2, 3]) expect(await queues.request('e', n)).toBe(n);
  expect(await other.request('t')).toBeNull();
});

it('wakes workers after a commit, though the next transaction has begun at once', async () => {
  const db = freshDb(REPLICA_SET);
  const queues = openQueues(db);
  await queues.bind('q', 't');
  openQueues(db).work('q', ({ payload }) => payload);
  await queues.request('t');
  const session = db.client.startSession();

  const [handle] = await session.withTransaction(() => queues.publish('t', 'committed', { session }));
  session.startTransaction();

  expect(await handle!.result()).toBe('committed');
  await session.endSession();
});

it('wakes workers after a commit, though the session stays open', async () => {
  const db = freshDb(REPLICA_SET);
  const queues = openQueues(db);
  await queues.bind('q', 't');
  openQueues(db).work('q', ({ payload }) => payload);
  await queues.request('t');
  const session = db.client.startSession();

  const [handle] = await session.withTransaction(() => queues.publish('t', 'committed', { session }));

  expect(await handle!.result()).toBe('committed');
  await session.endSession();
});

it('writes no signals about its jobs while other processes only work, and does once one of them waits [slow]', async () => {
  const { db, queues } = await setUp();
  const other = openQueues(db);
  other.work('elsewhere', () => {});
  await queues.publish('e');
  await until(async () => (await queues.find({ queue: 'elsewhere', state: 'done' })).length);
  const progress = () =>
    db.collection('mubsub_signals').countDocuments({ $or: [{ event: 'jobs' }, { 'packed.event': 'jobs' }] });
  await until(async () => {
    const before = await progress();
    const [{ id }] = (await queues.publish('t')) as any;
    await until(async () => (await queues.find({ id, state: 'done' })).length);
    await sleep(100);
    return (await progress()) === before;
  });

  expect(await other.request('t')).toBeNull();
});
