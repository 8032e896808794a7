import type { Job } from '../../src';
import { connect, failure, next, range, record, STANDALONE } from '../support/harness';
import { openQueues } from '../support/scheduling';
import { holding, setUp, startWorkers } from './flow/support';

async function all<T>(iterator: AsyncIterable<T>) {
  const values = [];
  for await (const value of iterator) values.push(value);
  return values;
}

it('yields the record now, after each change, and ends with the job', async () => {
  const { db, queues, publish } = await setUp();
  const { handler, started, release } = holding();
  const { id } = await publish('hold');
  const records = queues.watch(id);
  expect(await next(records)).toMatchObject({ id, state: 'waiting', payload: 'hold' });

  openQueues(db).work('q', handler);
  expect(await next(records)).toMatchObject({ state: 'running', attempts: 1 });
  const job = await started('hold');
  job.progress({ done: 0, at: new Date(5) });
  expect((await next(records)).progress).toEqual({ done: 0, at: new Date(5) });
  job.progress(0);
  expect((await next(records)).progress).toBe(0);
  job.progress(100);
  release('hold');

  expect((await all(records)).at(-1)).toMatchObject({ state: 'done', progress: 100 });
  expect(await all(queues.watch(id))).toMatchObject([{ state: 'done', progress: 100 }]);
});

it('coalesces fast progress from another process, and keeps the last value [slow]', async () => {
  const { db, queues, publish } = await setUp();
  await startWorkers(db, 1);

  const steps = (await all(queues.watch((await publish({ steps: 500 })).id))).flatMap(
    ({ progress }) => progress?.step ?? [],
  );

  expect([steps.at(-1), steps.length > 1, steps.length < 400]).toEqual([500, true, true]);
  expect(steps).toEqual(steps.toSorted((a, b) => a - b));
});

it('shows the last five failures, with their times and stacks', async () => {
  const { queues, publish } = await setUp();
  function unlucky({ attempt }: Job) {
    throw new Error(`failure ${attempt}`);
  }
  queues.work('q', unlucky, { maxAttempts: 7, backoff: () => 0 });

  const last = (await all(queues.watch((await publish()).id))).at(-1)!;

  expect(last).toMatchObject({ state: 'dead', error: 'failure 7' });
  expect(last.failures).toEqual(
    range(5, 3).map((attempt) => ({
      ...{ attempt, message: `failure ${attempt}` },
      ...{ at: expect.any(Date), stack: expect.stringContaining('at unlucky') },
    })),
  );
});

it('shows a wait for a retry, and a cancel', async () => {
  const { db, queues, publish } = await setUp();
  const { handler, started, release } = holding();
  openQueues(db).work('q', handler);
  const { id } = await publish('hold');
  (await started('hold')).retryAt(Date.now() + 1e9);
  const records = queues.watch(id);
  await next(records);

  const waiting = next(records);
  release('hold');
  expect(await waiting).toMatchObject({ state: 'waiting', attempts: 1 });
  const rest = all(records);
  await openQueues(db).cancel({ id });
  expect(await rest).toMatchObject([{ state: 'dead', cancelled: true }]);
});

it('lets a thousand watchers share their reads', async () => {
  const { db, queues, publish } = await setUp();
  const watched = connect(STANDALONE, db.databaseName, { monitorCommands: true });
  const watching = openQueues(watched);
  const handles = await Promise.all(range(500).map(() => publish()));
  const commands = record(watched.client, 'commandStarted');
  const iterators = [...handles, ...handles].map(({ id }) => watching.watch(id));
  await Promise.all(iterators.map(next));

  queues.work('q', (job) => job.progress(1), { concurrency: 500 });

  const ends = (await Promise.all(iterators.map(all))).map((records) => records.at(-1)!.state);
  expect(new Set(ends)).toEqual(new Set(['done']));
  expect(commands.filter(({ command }) => command.find === 'mubsub_jobs').length).toBeLessThan(60);
});

it('stops waiting on return or abort, and fails if the job is gone or the queues close', async () => {
  const { queues, publish } = await setUp();
  const [{ id }, other] = await Promise.all([publish(), publish()]);
  const controller = new AbortController();
  const iterators = [
    queues.watch(id),
    queues.watch(id, { signal: controller.signal }),
    queues.watch(other.id),
    queues.watch(id),
  ];
  await Promise.all(iterators.map(next));
  const [returned, aborted, removed, closed] = iterators.map((each) => each.next().catch((error) => error));

  await iterators[0]!.return!();
  controller.abort();
  expect([await returned, await aborted]).toMatchObject([{ done: true }, { done: true }]);
  await queues.remove({ id: other.id });
  expect((await removed).message).toContain('does not exist');
  await expect(queues.watch('unknown').next()).rejects.toThrow('does not exist');
  await queues.close();
  expect(await closed).toEqual(failure('CLOSED'));
});

it.each([
  [new Set(), 'progress is a Set'],
  ['x'.repeat(70_000), '64 KiB'],
])('fails a handler whose progress cannot be stored (%#)', async (value, message) => {
  const { queues, publish } = await setUp();
  queues.work('q', (job) => job.progress(value), { maxAttempts: 1 });

  await expect((await publish()).result()).rejects.toThrow(message);
});
