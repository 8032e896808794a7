import { deferred } from '../../src/base/async';
import { failure, freshDb, next, open, record, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

async function setUp() {
  const db = freshDb();
  const pubsub = open(db);
  const queues = openQueues(db, { pubsub });
  const scheduler = openScheduler(db, { pubsub, queues });
  await Promise.all([queues.bind('q', 'job'), scheduler.start()]);
  const isStopping = () => {
    try {
      void queues.work('unused', () => {}).close();
      return false;
    } catch {
      return true;
    }
  };
  return { db, pubsub, queues, scheduler, isStopping };
}

it('lets a running handler publish, schedule, trigger and queue, and starts nothing new', async () => {
  const { db, pubsub, queues, scheduler, isStopping } = await setUp();
  const otherQueues = openQueues(db, { pubsub });
  const elsewhere = open(db);
  const received = elsewhere.asyncIterator('t');
  await Promise.all([
    elsewhere.ready(),
    scheduler.schedule({ key: 'later', topic: 't', payload: 'triggered', delayMs: 1e9 }),
  ]);
  const [started, proceed] = [deferred(), deferred()];
  queues.work(
    'q',
    async () => {
      started.resolve();
      await proceed.promise;
      await pubsub.publish('t', 'published');
      await scheduler.schedule({ key: 'due', topic: 't', payload: 'scheduled' });
      await otherQueues.publish('job');
      return scheduler.trigger('later');
    },
    { concurrency: 2 },
  );
  await Promise.all([queues.publish('job'), started.promise]);

  const closed = pubsub.close();
  await until(isStopping);
  // An instance that has no running job would close at once, were it not for the order.
  await otherQueues.stats();
  proceed.resolve();
  await closed;

  expect([await next(received), await next(received)]).toEqual(['published', 'triggered']);
  expect(await openQueues(db).find()).toMatchObject([{ state: 'done', result: true }, { state: 'waiting' }]);
  expect(await openScheduler(db).list()).toMatchObject([{ key: 'due' }]);
  await expect(scheduler.count()).rejects.toEqual(failure('CLOSED'));
});

it('hands a job back that takes longer than timeoutMs', async () => {
  const { db, pubsub, queues } = await setUp();
  const [started, proceed] = [deferred<AbortSignal>(), deferred()];
  queues.work('q', ({ signal }) => (started.resolve(signal), proceed.promise));
  await queues.publish('job');
  const signal = await started.promise;
  // Under the default of ten seconds, the job would get to finish.
  const timer = setTimeout(proceed.resolve, 9000);

  await pubsub.close({ timeoutMs: 20 });

  clearTimeout(timer);
  expect([signal.reason, await openQueues(db).find()]).toMatchObject([failure('CLOSED'), [{ state: 'waiting' }]]);
});

it.each<[unknown, string[]]>([
  [{ timeout: 5 }, ['Did you mean "timeoutMs"?']],
  [{ timeoutMs: -1 }, ['timeoutMs is -1']],
  [5000, ['Pass { timeoutMs }']],
  ['SIGTERM', []],
  [new AbortController(), []],
])('closes all the same when it is given %p', async (options, texts) => {
  const pubsub = open(freshDb());
  const [warnings, statuses] = [record(pubsub, 'warning'), record(pubsub, 'status')];

  await pubsub.close(options as any);

  expect(warnings.map(({ message }) => message)).toEqual(texts.map((text) => expect.stringContaining(text)));
  expect(statuses.at(-1)).toBe('closed');
});
