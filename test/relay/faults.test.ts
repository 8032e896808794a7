import { setTimeout as sleep } from 'node:timers/promises';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { publishChanges } from '../../src/changes';
import {
  cleanUp,
  connect,
  freshDb,
  next,
  open,
  range,
  record,
  REPLICA_SET,
  startChild,
  stopLater,
  until,
  uriOf,
} from '../support/harness';
import { openQueues, payloadsOf } from '../support/scheduling';
import { SMALL_OPLOG, testRelayLostOplog, testRelayTakeovers } from './scenarios';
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
  await (await feed()).close();
  await orders.insertMany(range(1000).map((_id) => ({ _id })));
  const data = { failCommands: ['insert'], errorCode: 8, namespace: `${db.databaseName}.mubsub`, appName: 'relay' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });

  // At this size, one batch takes several writes.
  await feed({ payload: ({ id }) => ({ payload: id, text: 'x'.repeat(2000) }) });

  expect(payloadsOf(await idsSoFar())).toEqual(range(1000));
  expect(errors[0]).toMatchObject({ code: 8 });
});

it('leaves the lease to another process when it cannot read the collection', async () => {
  const { db, pubsub, feed, idsSoFar } = await setUp();
  const source = connect(REPLICA_SET, db.databaseName, { appName: 'refused' });
  const errors = record(pubsub, 'error');
  await publishChanges(source.collection('orders'), { pubsub, name: 'orders', topic: 't', leaseMs: 1000 });
  await leaseOf(db);
  const data = { failCommands: ['aggregate', 'getMore'], errorCode: 13, appName: 'refused' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
  cleanUp(() => db.admin().command({ configureFailPoint: 'failCommand', mode: 'off' }));
  await until(() => errors.length > 0);

  await feed({ ...byId, pubsub: open(db) });

  expect([await idsSoFar(), errors[0]]).toMatchObject([[], { code: 13 }]);
});

it('publishes what came before a payload that never settles, and frees the lease when it closes', async () => {
  const { orders, feed, received, idsSoFar } = await setUp();
  const leaseMs = 600_000;
  await (await feed()).close();
  await orders.insertMany(range(3).map((_id) => ({ _id })));
  const stuck = await feed({ leaseMs, payload: ({ id }) => (id === 0 ? sleep(150, id) : new Promise(() => {})) });

  expect(await next(received)).toBe(0);
  await stuck.close();

  await feed({ ...byId, leaseMs });
  expect(await idsSoFar()).toEqual([1, 2]);
});

it("makes jobs of a backlog that is larger than the application's", async () => {
  const { db, pubsub, orders, feed, errors } = await setUp(freshDb(REPLICA_SET), { maxBacklogBytes: 5000 });
  const queues = openQueues(db, { pubsub });
  await Promise.all([queues.bind('q', 't'), (await feed()).close()]);
  await orders.insertMany(range(100).map((_id) => ({ _id })));

  await feed({ deliverTo: 'queues', queues });

  await until(async () => errors.length > 0 || (await queues.find()).length === 100);
  expect(errors).toEqual([]);
});

testRelayLostOplog(async () => {
  const set = stopLater(await ReplicaSet.start(1, { args: SMALL_OPLOG }));
  return { set, db: freshDb(set.uri) };
});
