import { ReplicaSet } from '../../scripts/mongod/replica-set';
import {
  freshDb,
  next,
  open,
  range,
  record,
  REPLICA_SET,
  startChild,
  stopLater,
  takeUntilLast,
  until,
  uriOf,
} from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { testRelayTakeovers } from './scenarios';
import { byId, commit, leaseOf, setUp } from './support';

testRelayTakeovers(async () => ({ uri: REPLICA_SET, db: freshDb(REPLICA_SET) }));

it('makes each job once and in order when its relay is killed', async () => {
  const { db, pubsub, orders, feed } = await setUp();
  const queues = openQueues(db, { pubsub });
  await queues.bind('q', 't');
  await orders.insertMany([{ _id: 'a' }, { _id: 'b' }]);
  const child = startChild('relay', {
    uri: uriOf(REPLICA_SET, db),
    leaseMs: 500,
    deliverTo: 'queues',
    haltAt: 'published',
  });
  await child.next();

  await commit(db, async (session) => {
    for (const n of range(5)) await orders.updateMany({}, { $set: { n } }, { session });
  });
  await child.exited;
  await feed({ deliverTo: 'queues', queues, payload: ({ updatedFields }) => updatedFields!.n });
  const ran = { a: [], b: [] } as Record<string, number[]>;
  queues.work('q', ({ group, payload }) => void ran[group!]!.push(payload));

  await until(() => ran.a!.includes(4) && ran.b!.includes(4));
  expect([ran, (await queues.find()).length]).toEqual([{ a: range(5), b: range(5) }, 10]);
});

it('lets no change overtake one whose write has failed', async () => {
  const db = freshDb(REPLICA_SET, { appName: 'relay' });
  const { orders, feed, idsSoFar, errors } = await setUp(db);
  await (await feed(byId)).close();
  await orders.insertMany(range(2500).map((_id) => ({ _id })));
  const data = { failCommands: ['insert'], errorCode: 8, namespace: `${db.databaseName}.mubsub`, appName: 'relay' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });

  await feed(byId);

  expect(await idsSoFar()).toEqual(range(2500));
  expect(errors[0]).toMatchObject({ code: 8 });
});

it('reports a gap in a feed whose position has left the oplog, and still empties the outbox', async () => {
  const set = stopLater(await ReplicaSet.start(1, { args: ['--oplogSize', '1', '--syncdelay', '1'] }));
  const { db, pubsub, orders, feed, received, gaps } = await setUp(freshDb(set.uri));
  await (await feed(byId)).close();
  const writer = open(db);
  const session = db.client.startSession();
  session.startTransaction();
  for (const n of range(3)) await writer.publish('outbox', n, { session });
  await leaseOf(db, 'outbox');
  await writer.close();
  await session.commitTransaction();
  await orders.insertOne({ _id: 'missed' }, { session });

  const oplog = db.client.db('local').collection('oplog.rs');
  await until(async () => {
    await db.collection('filling').insertMany(range(10).map(() => ({ text: 'x'.repeat(100_000) })));
    await db.admin().command({ fsync: 1 });
    return (await oplog.findOne())!.ts.greaterThan(session.operationTime);
  });
  await session.endSession();
  const outbox = pubsub.asyncIterator('outbox');
  const helper = open(db);
  const warnings = record(helper, 'warning');
  await Promise.all([feed(byId), openScheduler(db, { pubsub: helper }).start()]);

  expect(await until(() => gaps[0])).toMatchObject({
    code: 'MESSAGES_LOST',
    message: expect.stringContaining('left the oplog'),
  });
  await orders.insertOne({ _id: 'after' });
  expect(await next(received)).toBe('after');
  await until(() => warnings.length > 0);
  await commit(db, (session) => helper.publish('outbox', 'last', { session }));
  expect(await takeUntilLast(outbox)).toEqual(range(3));
});
