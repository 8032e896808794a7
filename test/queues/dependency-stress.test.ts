import fc from 'fast-check';
import { deferred } from '../../src/base/async';
import { connect, freshDb, range, record, TRANSPORTS, until } from '../support/harness';
import { openQueues } from '../support/scheduling';

const JOBS = 200;
const QUEUES = ['a', 'b'];

const sometimes = <T>(value: fc.Arbitrary<T>) => fc.oneof(fc.constant(undefined), fc.constant(undefined), value);
const anyJob = fc.record({
  queue: fc.constantFrom(...QUEUES),
  group: sometimes(fc.constantFrom('g', 'h', 'i')),
  priority: sometimes(fc.integer({ min: -1, max: 1 })),
  /** How far back each of its dependencies was published. */
  distances: fc.uniqueArray(fc.integer({ min: 1, max: 60 }), { maxLength: 3 }),
  /** What its first calls do. The next one succeeds. */
  mishaps: sometimes(fc.array(fc.constantFrom('fail', 'fail', 'postpone', 'postpone', 'give up'), { maxLength: 2 })),
  /** What is done to the job before it, once this one is stored. */
  meddling: sometimes(fc.constantFrom('cancel', 'reschedule', 'retry', 'retry')),
});

it.each(TRANSPORTS)(
  'ends every job of a random graph, and starts none before its dependencies are done, on $transport [slow]',
  async ({ uri }) => {
    const plans = fc.sample(anyJob, { seed: 1, numRuns: JOBS, unbiased: true });
    const needsOf = (n: number) => plans[n]!.distances.map((distance) => n - distance).filter((each) => each >= 0);
    const db = freshDb(uri);
    // With so long a lease, no sweep makes up for a missed step.
    const instances = range(3).map(() => openQueues(connect(uri, db.databaseName), { leaseMs: 600_000 }));
    const queues = instances[0]!;
    const errors = instances.map((instance) => record(instance, 'error'));
    const jobs = db.collection<any>('mubsub_jobs');
    for (const queue of QUEUES) await queues.bind(queue, queue);
    const ids: string[] = [];
    const faults: string[] = [];
    const completed: number[] = [];
    const busyGroups = new Set<string>();
    const allCompleted = deferred();

    const handler = async (job: any) => {
      const n: number = job.payload;
      const group = job.group ? `${job.queue} ${job.group}` : job.id;
      if (busyGroups.has(group)) faults.push(`${n} started beside another of its group`);
      busyGroups.add(group);
      const results = await job.dependencies().then((all: any[]) => all.map(({ result }) => result), String);
      if (String(results) !== String(needsOf(n))) faults.push(`${n} started with ${results}`);
      busyGroups.delete(group);
      const mishap = plans[n]!.mishaps?.shift();
      if (mishap === 'fail') throw new Error('No.');
      if (mishap === 'postpone') job.postpone(Date.now() + 5);
      if (mishap === 'give up') job.giveUp();
      return n;
    };
    for (const instance of instances) {
      instance.on('completed', ({ result }) => completed.push(result) === JOBS && allCompleted.resolve());
      for (const queue of QUEUES) instance.work(queue, handler, { concurrency: 4, backoff: () => 1 });
    }

    for (const [n, { queue, group, priority, meddling }] of plans.entries()) {
      const [publisher, meddler] = [instances[n % 3]!, instances[(n + 1) % 3]!];
      const dependsOn = needsOf(n).map((each) => ids[each]!);
      const [handle] = await publisher.publish(queue, n, { dependsOn, group, priority });
      const id = ids.at(-1) ?? handle!.id;
      ids.push(handle!.id);
      if (meddling === 'cancel') await meddler.cancel({ id });
      if (meddling === 'reschedule') await meddler.reschedule({ id }, { delayMs: 0 });
      if (meddling === 'retry') await meddler.retry();
    }
    // Nothing is retried until all have ended, since a retry could hide a job that waits for ever.
    for (;;) {
      await until(async () => (await jobs.countDocuments({ state: { $in: ['waiting', 'running'] } })) === 0);
      if ((await jobs.countDocuments({ state: 'done' })) === JOBS) break;
      for (const { id } of await queues.find({ cancelled: true })) await queues.retry({ id });
      await queues.retry();
    }
    await allCompleted.promise;

    expect(faults).toEqual([]);
    expect(errors.flat()).toEqual([]);
    expect(completed.sort((a, b) => a - b)).toEqual(range(JOBS));
    await until(async () => (await jobs.countDocuments({ expiresAt: { $lt: new Date('9000') } })) === JOBS);
  },
);
