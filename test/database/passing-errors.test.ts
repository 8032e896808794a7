import { MongoClient } from 'mongodb';
import { followCollection } from '../../src';
import { retryDelayMs } from '../../src/database/retry-delay';
import { cleanUp, freshDb, next, open, range, record, REPLICA_SET, takeUntilLast, until } from '../support/harness';
import { openQueues, setUpScheduler } from '../support/scheduling';
import { failNext, throughRouter } from './support';

/** A code that means nothing by itself. */
const UNKNOWN = 8;
const OVERLOADED = { errorCode: UNKNOWN, errorLabels: ['SystemOverloadedError'] };
const LABELS = ['RetryableWriteError', 'ResumableChangeStreamError', 'RetryableError', 'SystemOverloadedError'];

it('publishes once through each code and label that passes [slow]', async () => {
  const db = freshDb();
  const pubsub = open(db);
  const iterator = pubsub.asyncIterator('t');
  await pubsub.ready();
  const failures = [
    ...[63, 133, 202, 234, 402, 407, 462, 463, 473].map((errorCode) => ({ errorCode })),
    ...LABELS.map((label) => ({ errorCode: UNKNOWN, errorLabels: [label] })),
    { writeConcernError: { code: UNKNOWN, errmsg: 'later' }, errorLabels: ['RetryableWriteError'] },
  ];
  for (const [n, data] of failures.entries()) {
    const failed = await failNext(db, 'mubsub', ['insert'], data, 1);
    await pubsub.publish('t', n);
    await failed();
  }
  await failNext(db, 'mubsub', ['insert'], { errorCode: UNKNOWN }, 1);
  await expect(pubsub.on('error', () => {}).publish('t', 'refused')).rejects.toMatchObject({ code: UNKNOWN });
  await pubsub.publish('t', 'last');

  expect(await takeUntilLast(iterator)).toEqual(range(failures.length));
});

it("stores a job through a router's stale maps, also when the error follows a duplicate key", async () => {
  const codes = [150, 249, 13388];
  const intercept = ({ insert }: any) => {
    if (insert !== 'mubsub_jobs' || codes.length === 0) return undefined;
    const writeErrors = [11000, codes.pop()].map((code, index) => ({ index, code, errmsg: 'no' }));
    return { ok: 1, n: 0, writeErrors };
  };
  const queues = openQueues((await throughRouter(freshDb(REPLICA_SET), { intercept })).db);
  await queues.bind('q', 't');
  await Promise.all([queues.publish('t', 1), queues.publish('t', 2)]);

  expect(codes).toEqual([]);
  expect(await queues.find({ queue: 'q' })).toHaveLength(2);
});

describe.each([
  ['a code', { errorCode: 133 }],
  ['a label', OVERLOADED],
])('an error that passes by %s', (_, data) => {
  it('does not fail a schedule with a source [slow]', async () => {
    const { db, scheduler, messages } = await setUpScheduler();
    await db.collection('things').insertOne({ n: 1 });
    const failed = await failNext(db, 'things', ['find'], data, 2);
    await scheduler.on('error', () => {}).start();
    await scheduler.schedule({ topic: 't', source: { collection: 'things', query: {} } });
    await until(async () => (await scheduler.count({ status: 'active' })) === 0);

    expect(await scheduler.count({ status: 'failed' })).toBe(0);
    expect((await next(messages)).payload.documents).toMatchObject([{ n: 1 }]);
    await failed();
  });

  it('does not end followCollection [slow]', async () => {
    const db = freshDb();
    const iterator = followCollection(db.collection('things'), { pollIntervalMs: 10 });
    cleanUp(() => iterator.return());
    await iterator.ready();
    const failed = await failNext(db, 'things', ['find'], data, 2);
    await db.collection('things').insertOne({ n: 1 });

    expect((await next(iterator)).document).toMatchObject({ n: 1 });
    await failed();
  });

  it('does not make a job run twice [slow]', async () => {
    const db = freshDb();
    const queues = openQueues(db, { leaseMs: 3000, pollIntervalMs: 500 });
    const errors = record(queues, 'error');
    await queues.bind('q', 't');
    let runs = 0;
    let failed: (() => Promise<unknown>) | undefined;
    queues.work('q', async () => {
      failed ??= await failNext(db, 'mubsub_jobs', ['update'], data, 2);
      return ++runs;
    });

    expect(await queues.request('t')).toBe(1);
    expect(errors).toEqual([]);
    await failed!();
  });
});

it('waits, for a random time, before every retry at an overloaded server', () => {
  const delays = range(100).map(() => retryDelayMs(OVERLOADED, 1));

  expect(Math.min(...delays)).toBeGreaterThanOrEqual(100);
  expect(new Set(delays).size).toBeGreaterThan(50);
  expect(retryDelayMs({ code: 462 }, 5)).toBeGreaterThan(Math.max(...delays));
  expect(retryDelayMs({ code: 462 }, 5000)).toBeLessThanOrEqual(5000);
  expect(retryDelayMs({ code: 133 }, 1)).toBe(0);
});

it('does not take a wrong password for something that passes', async () => {
  const client = new MongoClient(REPLICA_SET, { auth: { username: 'nobody', password: 'wrong' } });
  cleanUp(() => client.close());
  const pubsub = open(client.db('app')).on('error', () => {});

  await expect(pubsub.publish('t', 1)).rejects.toMatchObject({ code: 18 });
});
