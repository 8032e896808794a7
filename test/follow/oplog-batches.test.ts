// Writes that the oplog keeps together in `applyOps` entries.
import { createRequire } from 'node:module';
import type { ClientSession, Db } from 'mongodb';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { unpackRelease } from '../../scripts/release';
import type * as current from '../../src';
import { cleanUp, freshDb, next, range, REPLICA_SET, stopLater, take, throughProxy } from '../support/harness';
import { documents, follow, things } from './support';

async function setUp(uri = REPLICA_SET) {
  const db = freshDb(uri);
  await db.createCollection('things');
  const oplog = db.client.db('local').collection('oplog.rs');
  const write = (ids: number[], session?: ClientSession, fields = {}) =>
    things(db).insertMany(
      ids.map((_id) => ({ _id, ...fields })),
      { session },
    );
  const commit = (ids: number[], fields = {}) => inTransaction(db, (session) => write(ids, session, fields));
  return { db, oplog, filter: { ns: things(db).namespace }, write, commit };
}

function inTransaction(db: Db, work: (session: ClientSession) => Promise<unknown>) {
  return db.client.withSession((session) => session.withTransaction(() => work(session)));
}

async function ids(iterator: current.FollowIterator, count: number) {
  return (await documents(iterator, count)).map(({ o }) => o._id);
}

it('yields each write of a transaction and of applyOps, as if it stood alone', async () => {
  const { db, oplog, filter, write, commit } = await setUp();
  const iterator = await follow(oplog, { filter });
  await commit(range(50));
  await write([50]);
  await db.admin().command({ applyOps: [0, 1].map((_id) => ({ op: 'd', ...filter, o: { _id } })) });
  await write([51]);

  const changes = await documents(iterator, 54);
  expect(changes.map(({ op, o }) => op + o._id)).toEqual([...range(51).map((n) => `i${n}`), 'd0', 'd1', 'i51']);
  const { ts, wall, lsid, txnNumber } = (await oplog.findOne({ 'o.applyOps.ns': filter.ns }))!;
  expect(changes[1]).toMatchObject({ op: 'i', ...filter, o: { _id: 1 }, ts, wall, lsid, txnNumber });
  expect(Object.keys(changes[1]).filter((key) => key.startsWith('_'))).toEqual([]);
});

it('applies the filter, the projection and a starting value to each of them', async () => {
  const { db, oplog, filter, commit } = await setUp();
  await commit([-2, -1]);
  const after = (await oplog.findOne({ 'o.applyOps.ns': filter.ns }))!.ts;
  await inTransaction(db, async (session) => {
    await things(db).deleteMany({}, { session });
    await things(db).insertMany([{ _id: 1 }, { _id: 2 }], { session });
  });

  const kept = await follow(oplog, { after, filter: { ...filter, op: 'i' }, projection: { 'o._id': 1 } });
  expect(await documents(kept, 2)).toEqual([{ o: { _id: 1 } }, { o: { _id: 2 } }]);
  const left = await next(await follow(oplog, { after, filter, projection: { o: 0, ts: 0 } }));
  expect([left.document.op, left.document.o, left.document.ts]).toEqual(['d', undefined, undefined]);
});

it('yields the entry itself only to a filter that matches none of its writes', async () => {
  const { oplog, filter, write, commit } = await setUp();
  const whole = { 'o.applyOps.ns': filter.ns };
  const wholes = await follow(oplog, { filter: whole });
  const either = await follow(oplog, { filter: { $or: [filter, whole] } });
  await commit([0, 1]);
  await write([2]);

  expect((await next(wholes)).document.o.applyOps).toHaveLength(2);
  expect(await ids(either, 3)).toEqual([0, 1, 2]);
});

it('resumes from each cursor inside an entry, with nothing lost or repeated [slow]', async () => {
  const { oplog, filter, write, commit } = await setUp();
  const iterator = await follow(oplog, { filter });
  await commit([0, 1, 2]);
  await commit([3, 4]);
  await write([5]);

  for (const [n, { cursor: after }] of (await take(iterator, 5)).entries()) {
    expect(await ids(await follow(oplog, { filter, after }), 5 - n)).toEqual(range(5 - n, n + 1));
  }
});

it('goes on inside an entry after its connection is cut [slow]', async () => {
  const { db, filter, write, commit } = await setUp();
  const { proxy, db: proxied } = await throughProxy(REPLICA_SET, db);
  const oplog = proxied.client.db('local').collection('oplog.rs');
  const first = await follow(oplog, { filter });
  await commit(range(3));
  const resumed = await follow(oplog, { filter, after: (await next(first)).cursor });
  expect(await ids(resumed, 1)).toEqual([1]);
  proxy.cut();
  await write([3]);

  expect(await ids(resumed, 2)).toEqual([2, 3]);
});

it('reads a transaction that fills several entries, and more than it holds in memory [slow]', async () => {
  const { oplog, filter, write, commit } = await setUp();
  const iterator = await follow(oplog, { filter });
  await commit(range(2000), { text: 'x'.repeat(9000) });
  await write([2000]);

  const results = await take(iterator, 2001);
  expect(results.map(({ document }) => document.o._id)).toEqual(range(2001));
  expect(results[0]!.document.ts).toEqual(results[1999]!.document.ts);
  const resumed = await follow(oplog, { filter, projection: { 'o._id': 1 }, after: results[9]!.cursor });
  expect(await ids(resumed, 1991)).toEqual(range(1991, 10));
});

it('yields a prepared transaction, as on a shard, when it commits, and never if it aborts [slow]', async () => {
  const args = ['enableTestCommands=1', 'maxNumberOfTransactionOperationsInSingleOplogEntry=2'];
  const set = stopLater(await ReplicaSet.start(1, { args: args.flatMap((arg) => ['--setParameter', arg]) }));
  const { db, oplog, filter, write } = await setUp(set.uri);
  const iterator = await follow(oplog, { filter });
  const prepare = async (ids: number[]) => {
    const session = db.client.startSession();
    cleanUp(() => session.endSession());
    session.startTransaction();
    await write(ids, session);
    const { prepareTimestamp } = await db.admin().command({ prepareTransaction: 1 }, { session });
    return { session, prepareTimestamp };
  };
  const [aborted, committed] = [await prepare([-1, -2, -3]), await prepare(range(5, 1))];
  await aborted.session.abortTransaction();
  // A write with a majority also shows that the prepared entries have one, which a commit needs.
  await things(db).insertOne({ _id: 0 }, { writeConcern: { w: 'majority' } });
  const { session, prepareTimestamp: commitTimestamp } = committed;
  await db.admin().command({ commitTransaction: 1, commitTimestamp }, { session });
  await write([6]);

  const results = await take(iterator, 7);
  expect(results.map(({ document }) => document.o._id)).toEqual(range(7));
  for (const n of [1, 2, 4, 5]) {
    expect(await ids(await follow(oplog, { filter, after: results[n]!.cursor }), 6 - n)).toEqual(range(6 - n, n + 1));
  }
});

it("takes the last release's cursors, and gives ones that it takes [slow]", async () => {
  const released: typeof current = createRequire(__filename)(`${unpackRelease('first')}/index.cjs`);
  const { oplog, filter, write, commit } = await setUp();
  const followAsReleased = async (after?: string) => {
    const iterator = released.followCollection(oplog, { filter, after });
    cleanUp(() => iterator.return());
    await iterator.ready();
    return iterator;
  };
  const old = await followAsReleased();
  await write([0]);
  await commit([1, 2]);
  await write([3]);

  const results = await take(await follow(oplog, { filter, after: (await next(old)).cursor }), 3);
  expect(results.map(({ document }) => document.o._id)).toEqual([1, 2, 3]);
  expect(await ids(await followAsReleased(results[0]!.cursor), 1)).toEqual([3]);
});

it('matches $where against whole entries as the last release does, and warns once [slow]', async () => {
  const released: typeof current = createRequire(__filename)(`${unpackRelease('first')}/index.cjs`);
  const { oplog, filter: own, write, commit } = await setUp();
  const warnings: unknown[] = [];
  const emitWarning = process.emitWarning.bind(process);
  process.emitWarning = (warning) => void warnings.push(warning);
  cleanUp(() => (process.emitWarning = emitWarning));
  const $where = 'this.o.applyOps ? this.o.applyOps.length > 2 : this.o._id > 0';
  const filter = { $or: [own, { 'o.applyOps.ns': own.ns }], $where };
  const old = released.followCollection(oplog, { filter });
  cleanUp(() => old.return());
  await old.ready();
  const [plain, nested] = [await follow(oplog, { filter }), await follow(oplog, { filter: { $and: [filter] } })];
  await write([0]);
  await write([1]);
  await commit([2, 3]);
  await commit([4, 5, 6]);
  await write([7]);

  const results = await take(old, 3);
  expect(results.map(({ document: { o } }) => o._id ?? o.applyOps.length)).toEqual([1, 3, 7]);
  expect(await take(plain, 3)).toEqual(results);
  expect(await take(nested, 3)).toEqual(results);
  expect(await ids(await follow(oplog, { filter, after: results[1]!.cursor }), 1)).toEqual([7]);
  expect(warnings).toEqual([expect.stringContaining('$expr')]);
});
