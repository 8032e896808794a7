// What differs between versions of the driver, and where a change stream begins.
import { followCollection } from '../../src';
import { failNext } from '../database/support';
import {
  cleanUp,
  connect,
  freshDb,
  next,
  open,
  range,
  record,
  REPLICA_SET,
  take,
  takeUntilLast,
  until,
} from '../support/harness';

const transport = 'change-stream';
const CURSOR_NOT_FOUND = 43;

describe('when the driver reopens a change stream by itself', () => {
  it('a subscriber gets each message once', async () => {
    const db = freshDb(REPLICA_SET);
    const pubsub = open(db, { transport });
    const gaps = record(pubsub, 'gap');
    const iterator = pubsub.asyncIterator('t');
    await pubsub.ready();
    for (const n of range(4)) await pubsub.publish('t', n);
    expect(await take(iterator, 4)).toEqual(range(4));

    const failed = await failNext(db, 'mubsub', ['getMore'], { errorCode: CURSOR_NOT_FOUND }, 1);
    await pubsub.publish('t', 4);
    await failed();
    await Promise.all([5, 'last'].map((value) => pubsub.publish('t', value)));

    expect([await takeUntilLast(iterator), gaps]).toEqual([[4, 5], []]);
  });

  it('followCollection yields each document once', async () => {
    const db = freshDb(REPLICA_SET);
    const things = await db.createCollection('things');
    const iterator = followCollection(things);
    cleanUp(() => iterator.return());
    await iterator.ready();
    for (const n of range(4)) await things.insertOne({ n });
    await take(iterator, 4);

    const failed = await failNext(db, 'things', ['getMore'], { errorCode: CURSOR_NOT_FOUND }, 1);
    await things.insertOne({ n: 4 });
    await failed();
    await things.insertOne({ n: 5 });

    expect((await take(iterator, 2)).map(({ document }) => document.n)).toEqual([4, 5]);
  });

  it('a position that has left the oplog is no gap if it was only that of the driver', async () => {
    const db = freshDb(REPLICA_SET);
    const pubsub = open(db, { transport });
    const iterator = pubsub.asyncIterator('t');
    await pubsub.publish('t', 0);
    await next(iterator);

    const failed = await failNext(db, 'mubsub', ['getMore'], { errorCode: 286 }, 1);
    await pubsub.publish('t', 1);
    await failed();
    await pubsub.publish('t', 'last');

    expect(await takeUntilLast(iterator)).toEqual([1]);
  });
});

it('resolves subscribe on a channel that is never idle [slow]', async () => {
  const db = freshDb(REPLICA_SET);
  const writer = open(db, { transport });
  let isBusy = true;
  const writing = Promise.all(
    range(2).map(async () => {
      while (isBusy) await writer.publish('t', 0);
    }),
  );
  cleanUp(() => ((isBusy = false), writing));
  await writer.ready();
  // The stream's first batch then has messages.
  await failNext(db, 'mubsub', ['aggregate'], { blockConnection: true, blockTimeMS: 200 }, 1);

  await expect(open(connect(REPLICA_SET, db.databaseName)).subscribe('t', () => {})).resolves.toBe(0);
});

describe('beside a transaction that has its time and has not committed yet', () => {
  /** Runs `begin` in that moment, and then a query. Resolves with what `begin` gave, and whether the query saw the order. */
  async function during<T>(begin: (pubsub: ReturnType<typeof open>) => Promise<T>) {
    const db = freshDb(REPLICA_SET);
    const [writer, reader] = [open(db, { transport }), open(db, { transport })];
    const [orders, others] = await Promise.all([db.createCollection('orders'), db.createCollection('others')]);
    await Promise.all([writer.ready(), reader.ready()]);
    const configureFailPoint = 'hangAfterLoggingApplyOpsForTransaction';
    const release = () => db.admin().command({ configureFailPoint, mode: 'off' });
    const { count } = await db.admin().command({ configureFailPoint, mode: 'alwaysOn' });
    cleanUp(release);
    const committed = db.client.withSession((session) =>
      session.withTransaction(async () => {
        await orders.insertOne({}, { session });
        await writer.publish('t', 'order', { session });
      }),
    );
    await db.admin().command({ waitForFailPoint: configureFailPoint, timesEntered: count + 1, maxTimeMS: 20_000 });
    // It moves the server's latest time past the transaction's.
    await others.insertOne({}, { writeConcern: { w: 1, journal: false } });

    const outcome = begin(reader).then(async (result) => ({ result, isSeen: (await orders.findOne()) !== null }));
    const isWaiting = async () => {
      const waiting = { 'command.find': 'mubsub', 'command.readConcern.afterClusterTime': { $exists: true } };
      return (await db.admin().command({ currentOp: 1, ...waiting })).inprog.length > 0;
    };
    let isOver = false;
    void outcome.finally(() => (isOver = true));
    await until(async () => isOver || (await isWaiting()));
    await release();
    await committed;
    await writer.publish('t', 'last');
    return { reader, ...(await outcome) };
  }

  it('a query after position() sees the write, or the replay has its message', async () => {
    const { reader, result: after, isSeen } = await during((pubsub) => pubsub.position());

    expect(isSeen || (await takeUntilLast(reader.asyncIterator('t', { after }))).includes('order')).toBe(true);
  });

  it('a query after ready() sees the write, or the new subscriber gets its message', async () => {
    const { result, isSeen } = await during(async (pubsub) => {
      const iterator = pubsub.asyncIterator('t');
      await pubsub.ready();
      return { iterator };
    });

    expect(isSeen || (await takeUntilLast(result.iterator)).includes('order')).toBe(true);
  });
});
