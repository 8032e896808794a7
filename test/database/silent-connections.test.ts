// After a NAT has dropped them, pooled connections stay open and carry nothing, while the driver's monitor connects again.
import type { Db } from 'mongodb';
import { freshDb, next, open, range, REPLICA_SET, STANDALONE, throughProxy } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

const fillPool = (db: Db, count: number) =>
  Promise.all(range(count).map(() => db.collection('any').findOne({ $where: 'sleep(100) || true' })));

it('ends every call [slow]', async () => {
  const db = freshDb();
  await db.collection('any').insertOne({});
  const { proxy, db: far } = await throughProxy(STANDALONE, db);
  const pubsub = open(far).on('error', () => {});
  const [queues, scheduler] = [openQueues(far, { pubsub }), openScheduler(far, { pubsub })];
  await queues.bind('q', 't');
  const [a, b] = (await Promise.all(range(2).map(() => queues.publish('t')))).flat();
  await scheduler.scheduleMany(['kept', 'cancelled'].map((topic) => ({ topic, delayMs: 1e9 })));
  await Promise.all([queues.stats(), fillPool(far, 20)]);

  proxy.halfOpen();
  const reads = [
    ...[queues.cancel({ id: a!.id }), queues.remove({ id: b!.id }), queues.retry({ topic: 'none' })],
    ...[queues.find({ topic: 'none' }), scheduler.cancelMany({ topic: 'cancelled' })],
    ...[scheduler.list({ topic: 'none' }), scheduler.count({ topic: 'kept' })],
  ];
  // A deletion whose reply is lost cannot know its count, so it is not repeated.
  const unbound = queues.unbind('q', 't').catch(({ code }) => code);

  expect(await Promise.all(reads)).toEqual([1, 1, 0, [], 1, [], 1]);
  await pubsub.close();
  expect([true, 'CLOSED']).toContain(await unbound);
});

it.each([
  ['capped', STANDALONE],
  ['change-stream', REPLICA_SET],
] as const)('gives a pool of five its connections back, on the %s transport [slow]', async (transport, uri) => {
  const db = freshDb(uri);
  await db.collection('any').insertOne({});
  const { proxy, db: far } = await throughProxy(uri, db, { maxPoolSize: 5 });
  const pubsub = open(far, { transport }).on('error', () => {});
  const queues = openQueues(far, { pubsub }).on('warning', () => {});
  const messages = pubsub.asyncIterator('m');
  await queues.bind('q', 't');
  queues.work('q', ({ payload }) => payload);
  await Promise.all([queues.request('t'), pubsub.ready(), fillPool(far, 5)]);
  let closedConnections = 0;
  const allReplaced = new Promise((resolve) =>
    far.client.on('connectionClosed', () => ++closedConnections === 5 && resolve(0)),
  );

  proxy.halfOpen();

  const [answer] = await Promise.all([queues.request('t', 'again'), pubsub.publish('m', 'again'), allReplaced]);
  expect([answer, await next(messages), await far.collection('any').countDocuments()]).toEqual(['again', 'again', 1]);
});
