// The relay's fault tests. test/soak runs them on three members, test/sharded behind routers, and faults.test.ts the quick ones.
import type { Db } from 'mongodb';
import type { ReplicaSet } from '../../scripts/mongod/replica-set';
import { killPrimary, stepDown } from '../../scripts/soak/faults';
import { deferred } from '../../src/base/async';
import { connect, next, open, range, record, startChild, take, takeUntilLast, until, uriOf } from '../support/harness';
import { openScheduler } from '../support/scheduling';
import { SERVER_MAJOR } from '../support/versions';
import { byId, commit, leaseOf, setUp } from './support';

export interface Deployment {
  db: Db;
  uri: string;
}

async function start<D extends Deployment>(deploy: () => Promise<D>) {
  const deployment = await deploy();
  const { db, uri } = deployment;
  await db.createCollection('orders');
  const startRelay = async (config: object = {}, nodeArgs?: string[]) => {
    const child = startChild('relay', { uri: uriOf(uri, db), leaseMs: 1000, ...config }, nodeArgs);
    await child.next();
    await leaseOf(db);
    return child;
  };
  return { ...(await setUp(db)), deployment, startRelay };
}

export function testRelayTakeovers(deploy: () => Promise<Deployment>) {
  it('publishes each change once and in order through relays that are killed at each step', async () => {
    const { orders, feed, idsSoFar, startRelay, gaps } = await start(deploy);
    let count = 0;

    for (const haltAt of ['published', 'publishing', 'reading']) {
      const child = await startRelay({ haltAt }).catch(() => undefined);
      await orders.insertMany(range(20).map(() => ({ _id: count++ })));
      await child?.exited;
    }
    await feed(byId);

    expect([await idsSoFar(), gaps]).toEqual([range(count), []]);
  });

  it.each(['reading', 'published'])(
    'is taken over from a relay that froze while %s, which then adds nothing',
    async (haltAt) => {
      const { db, pubsub, orders, feed, received, startRelay } = await start(deploy);
      const child = await startRelay({ haltAt, signal: 'SIGSTOP' });
      const frozenLease = await leaseOf(db);
      const other = await feed(byId);

      await orders.insertMany(range(10).map((_id) => ({ _id })));
      await until(async () => (await leaseOf(db)) !== frozenLease);
      await orders.insertOne({ _id: 10 });
      expect(await take(received, 11)).toEqual(range(11));
      await other.close();
      // With the keys gone, only its lease keeps it from publishing them again.
      await pubsub.reset({ force: true });
      await expect(received.next()).rejects.toMatchObject({ code: 'MESSAGES_LOST' });
      const later = pubsub.asyncIterator('t');
      child.process.kill('SIGCONT');
      await orders.insertOne({ _id: 'last' });

      expect(await next(later)).toBe('last');
    },
  );
}

/** `set` has the members that hold the database. */
export function testRelayServerFaults(deploy: () => Promise<Deployment & { set: ReplicaSet }>) {
  it('publishes changes and transactions once and in order through elections', async () => {
    const { db, pubsub, deployment, orders, feed, idsSoFar, gaps } = await start(deploy);
    await feed(byId);
    const outbox = pubsub.asyncIterator('outbox', { bufferSize: Infinity });
    let count = 0;
    // The driver does not retry every failure of a dying primary. The order's id shows whether a try has committed.
    const write = (n = count++): Promise<unknown> =>
      commit(db, async (session) => {
        await orders.insertOne({ _id: n }, { session });
        await pubsub.publish('outbox', n, { session });
      }).catch(
        (error) =>
          error.code === 11000 || (error.name === 'MongoNetworkError' ? write(n) : Promise.reject(error as Error)),
      );

    await write();
    for (const fault of [stepDown, killPrimary]) {
      let isOver = false;
      const over = fault(deployment.set).finally(() => (isOver = true));
      while (!isOver) await write();
      await over;
    }
    await write();

    expect(await take(outbox, count)).toEqual(range(count));
    expect([await idsSoFar(), gaps]).toEqual([range(count), []]);
  });

  it('goes on after changes that are too large, and after a drop', async () => {
    const { db, orders, feed, idsSoFar, errors, gaps } = await start(deploy);
    if (SERVER_MAJOR >= 6) await db.command({ collMod: 'orders', changeStreamPreAndPostImages: { enabled: true } });
    await feed(byId);
    const large = (letter: string) => ({ text: letter.repeat(15_000_000) });

    await orders.insertOne({ _id: 0, ...large('a') });
    await orders.updateOne({ _id: 0 }, { $set: large('b') });
    await until(() => errors.length > 0);
    await orders.drop();

    expect(await idsSoFar()).toEqual([0]);
    expect([errors, gaps]).toMatchObject([[{ code: 'PAYLOAD_TOO_LARGE', id: 0 }], [{ code: 'MESSAGES_LOST' }]]);
  });

  it('publishes an updateMany of 100,000 documents under a heap of 512 MB', async () => {
    const { db, pubsub, orders, received, startRelay } = await start(deploy);
    await received.return();
    await orders.insertMany(range(100_000).map((_id) => ({ _id, text: 'x'.repeat(100) })));
    const child = await startRelay({ whole: true, leaseMs: 30_000 }, ['--max-old-space-size=512']);
    const ids: number[] = [];
    const allArrived = deferred();
    await pubsub.subscribe(
      't',
      ({ id, document }) => document.n === 1 && ids.push(id) === 100_000 && allArrived.resolve(),
    );

    // Without a transaction, three members would replicate them one by one.
    await commit(db, (session) => orders.updateMany({}, { $set: { n: 1 } }, { session }));

    await Promise.race([allArrived.promise, child.exited]);
    expect([ids.length, ids.every((id, index) => id === index)]).toEqual([100_000, true]);
  }, 600_000);
}

export const SMALL_OPLOG = ['--oplogSize', '1', '--syncdelay', '1'];

/** `set` holds the database, and was started with `SMALL_OPLOG`. */
export function testRelayLostOplog(deploy: () => Promise<{ db: Db; set: ReplicaSet }>) {
  it('reports a gap in a feed whose position has left the oplog, and still empties the outbox', async () => {
    const { set, db } = await deploy();
    const { pubsub, orders, feed, received, gaps } = await setUp(db);
    await (await feed(byId)).close();
    const writer = open(db);
    const session = db.client.startSession();
    session.startTransaction();
    for (const n of range(3)) await writer.publish('outbox', n, { session });
    await leaseOf(db, 'outbox');
    await writer.close();
    await session.commitTransaction();
    await orders.insertOne({ _id: 'missed' }, { session });

    const oplogs = set.members.map(({ uri }) =>
      connect(uri, 'local', { readPreference: 'nearest' }).collection('oplog.rs'),
    );
    await until(async () => {
      await db.collection('filling').insertMany(range(10).map(() => ({ text: 'x'.repeat(100_000) })));
      await Promise.all(set.members.map((member) => member.command({ fsync: 1 })));
      const oldest = await Promise.all(oplogs.map((oplog) => oplog.findOne()));
      return oldest.every((entry) => entry!.ts.greaterThan(session.operationTime));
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
}
