import { join as joinPath } from 'node:path';
import { ObjectId } from 'mongodb';
import { unpackRelease } from '../../scripts/release';
import {
  closeLater,
  failure,
  freshDb,
  range,
  REPLICA_SET,
  STANDALONE,
  startChild,
  until,
  uriOf,
} from '../support/harness';
import { openQueues } from '../support/scheduling';

const results = async (job: any) => (await job.dependencies()).map(({ result }: any) => result);

it.each([false, true])(
  'ends a dependent rightly after a kill at each write, with a failing dependency: %s [slow]',
  async (fails) => {
    const db = freshDb();
    const queues = openQueues(db, { leaseMs: 500 });
    const checks: Promise<unknown>[] = [];
    const recover = async (queue: string) => {
      const worker = queues.work(queue, (job) =>
        job.payload === 'join' ? results(job) : fails && job.payload === 2 ? job.giveUp() : job.payload,
      );
      await until(async () =>
        (await queues.find({ queue })).every(({ state }) => state === 'done' || state === 'dead'),
      );
      const join = (await queues.find({ queue })).find(({ payload }) => payload === 'join');
      if (join && !fails) await until(async () => (await queues.find({ neededBy: join.id })).length === 0);
      await worker.close();
      return join && (join.result ?? join.error);
    };

    for (let dieAt = 1, code = null; code !== 0; dieAt++) {
      const queue = `q${dieAt}`;
      await queues.bind(queue, queue);
      code = await startChild('dependent', { uri: uriOf(STANDALONE, db), queue, dieAt, fails }).exited;
      expect([null, 0]).toContain(code);
      checks.push(recover(queue));
    }

    // The first two writes come before the dependent is stored.
    const [, , ...ends] = await Promise.all(checks);
    expect(ends.length).toBeGreaterThan(4);
    expect(ends).toEqual(ends.map(() => (fails ? expect.stringContaining('is dead') : [1, 2])));
  },
);

it('lets go of a job whose dependent was never stored, but not while that may be on its way', async () => {
  const db = freshDb();
  const queues = openQueues(db, { leaseMs: 500 });
  await queues.bind('q', 't');
  const dependsOn = await queues.publish('t', 1);
  const [join] = await queues.publish('t', 2, { dependsOn });
  const [old, recent] = [ObjectId.createFromTime(Date.now() / 1000 - 3600), new ObjectId()].map(String);
  const jobs = db.collection<any>('mubsub_jobs');
  await jobs.updateOne({ _id: dependsOn[0]!.id }, { $set: { dependents: [join!.id, old, recent] } });

  queues.work('q', () => {});

  const dependents = async () => (await jobs.findOne({ _id: dependsOn[0]!.id })).dependents;
  await until(async () => (await dependents()).length < 2);
  expect(await dependents()).toEqual([recent]);
});

it('leaves a long list of dependents to the sweep, which shortens it in one write', async () => {
  const db = freshDb();
  const queues = openQueues(db, { leaseMs: 500 });
  await queues.bind('q', 't');
  const dependsOn = await queues.publish('t', 'part', { delayMs: 1e7 });
  const [[first]] = (await Promise.all(range(150).map(() => queues.publish('t', null, { dependsOn })))) as any;

  await queues.remove({ id: first.id });
  expect(await queues.find({ neededBy: first.id })).toHaveLength(1);
  // The server's TTL monitor may do this at any time.
  await db.collection('mubsub_jobs').deleteMany({ expiresAt: { $lte: new Date(Date.now() + 1000) } });
  queues.work('q', () => {});

  await until(async () => (await queues.find({ neededBy: first.id })).length === 0);
});

it('follows dependencies that the last release does or removes', async () => {
  const db = freshDb();
  const release = jest.requireActual(joinPath(unpackRelease('last'), 'index.cjs'));
  const released = new release.WorkQueues({ pubsub: closeLater(new release.MongodbPubSub({ connectionDb: db })) });
  const queues = openQueues(db, { leaseMs: 500 });
  await Promise.all([queues.bind('parts', 'part'), queues.bind('joins', 'join')]);
  const [done, removed] = [await queues.publish('part', 7), await queues.publish('part', 8, { delayMs: 1e7 })];
  const [first] = await queues.publish('join', null, { dependsOn: done });
  const [second] = await queues.publish('join', null, { dependsOn: removed });
  expect(await released.find({ queue: 'joins' })).toMatchObject([{ state: 'waiting' }, { state: 'waiting' }]);

  queues.work('joins', results);
  released.work('parts', ({ payload }: any) => payload);
  await released.remove({ id: removed[0]!.id });

  expect(await first!.result()).toEqual([7]);
  await expect(second!.result()).rejects.toThrow('was removed');
});

it('joins 10,000 jobs, and reads the join only when it is stored and when the last is done [slow]', async () => {
  const db = freshDb(REPLICA_SET, { monitorCommands: true });
  const queues = openQueues(db, { leaseMs: 600_000 });
  await Promise.all([queues.bind('parts', 'part'), queues.bind('joins', 'join')]);
  const parts = await Promise.all(range(10_000).map((n) => queues.publish('part', n)));
  let fullReads = 0;
  db.client.on('commandStarted', ({ command }) => command.projection?.dependsOn === 1 && fullReads++);
  const [join] = await queues.publish('join', null, { dependsOn: parts });

  queues.work('parts', ({ payload }) => payload, { concurrency: 100 });
  await until(async () => (await queues.find({ id: join!.id, brief: true }))[0]!.blocked === undefined);
  // Batches that end at the same time may each find that nothing is left.
  expect(fullReads).toBeLessThan(10);
  queues.work('joins', results);

  expect(await join!.result()).toEqual(range(10_000));
});

it('runs 10,000 dependents of one job, and refuses one more [slow]', async () => {
  const queues = openQueues(freshDb(), { leaseMs: 600_000 });
  await Promise.all([queues.bind('parts', 'part'), queues.bind('joins', 'join')]);
  const dependsOn = await queues.publish('part');
  await Promise.all(range(10_000).map(() => queues.publish('join', null, { dependsOn })));

  await expect(queues.publish('join', null, { dependsOn })).rejects.toEqual(
    failure('INVALID_ARGUMENT', '10000 unfinished dependents'),
  );
  queues.work('parts', () => {});
  queues.work('joins', () => {}, { concurrency: 100 });

  await new Promise((resolve) => {
    let done = 0;
    queues.on('completed', ({ queue }) => queue === 'joins' && ++done === 10_000 && resolve(done));
  });
});

it('stores a dependent and its dependencies in one transaction', async () => {
  const db = freshDb(REPLICA_SET);
  const queues = openQueues(db, { leaseMs: 600_000 });
  await queues.bind('q', 't');
  queues.work('q', (job) => job.payload ?? results(job));

  const [join] = await db.client.withSession((session) =>
    session.withTransaction(async () => {
      const dependsOn = [await queues.publish('t', 1, { session }), await queues.publish('t', 2, { session })];
      return queues.publish('t', null, { dependsOn, session });
    }),
  );

  expect(await join!.result()).toEqual([1, 2]);
});
