import { holding, setUp } from '../queues/flow/support';
import { failure, range, record, STANDALONE, startChild, until, uriOf } from '../support/harness';
import { openScheduler } from '../support/scheduling';

const NIGHTLY = { key: 'k', topic: 't', payload: 'hold', cron: '0 3 1 1 *', deliverTo: 'queues' } as const;

async function setUpSchedule(definition: object) {
  const context = await setUp();
  const { db, queues } = context;
  const scheduler = openScheduler(db, { queues });
  await scheduler.schedule({ ...NIGHTLY, ...definition });
  const states = async (queue = 'q') =>
    (await queues.find({ queue })).map(({ state, cancelled }) => (cancelled ? 'cancelled' : state));
  return { ...context, scheduler, states };
}

it.each([
  ['allow', ['running', 'running', 'running', 'running']],
  ['skip', ['running']],
  ['queue', ['running', 'waiting']],
  ['replace', ['cancelled', 'cancelled', 'cancelled', 'waiting']],
])("with overlap '%s', occurrences that come during a run leave %j", async (overlap, expected) => {
  const { queues, scheduler, states } = await setUpSchedule({ overlap });
  const { handler, started } = holding();
  queues.work('q', handler, { concurrency: 5 });
  await scheduler.trigger('k');
  const first = await started('hold');

  await Promise.all(range(3).map(() => scheduler.trigger('k')));

  await until(async () => overlap !== 'allow' || !(await states()).includes('waiting'));
  expect(await states()).toEqual(expected);
  await until(() => first.signal.aborted === (overlap === 'replace'));
  await queues.close({ timeoutMs: 0 });
});

it.each(['skip', 'queue'])(
  "with overlap '%s', triggers from several processes at once make one job",
  async (overlap) => {
    const { db, queues, states } = await setUpSchedule({ overlap });
    const schedulers = range(3).map(() => openScheduler(db));

    for (let round = 0; round < 5; round++) {
      expect(await Promise.all(schedulers.map((each) => each.trigger('k')))).toEqual([true, true, true]);
      expect(await states()).toEqual(['waiting']);
      await queues.remove({ queue: 'q' });
    }
    expect(await schedulers[0]!.get('k')).toMatchObject({ runCount: 15, status: 'active' });
  },
);

it('lets the jobs that it has replaced expire like done ones, unless one is retried', async () => {
  const { db, queues } = await setUp({ retentionMs: 3_600_000 });
  const scheduler = openScheduler(db, { queues });
  await scheduler.schedule({ ...NIGHTLY, overlap: 'replace' });
  for (let run = 0; run < 3; run++) await scheduler.trigger('k');

  await queues.retry({ id: (await queues.find())[0]!.id });

  const stored = await db.collection('mubsub_jobs').find().sort({ _id: 1 }).toArray();
  expect(stored.map(({ expiresAt, finishedAt }) => expiresAt && expiresAt - finishedAt)).toEqual([
    undefined,
    3_600_000,
    undefined,
  ]);
});

it('goes on once the job has ended, and looks at each queue by itself', async () => {
  const { queues, scheduler, states } = await setUpSchedule({ overlap: 'skip' });
  await queues.bind('quick', 't');
  queues.work('quick', () => {});

  for (const n of [1, 2, 3]) {
    await scheduler.trigger('k');
    await until(async () => (await queues.find({ state: 'done' })).length === n);
  }

  expect([await states(), await states('quick')]).toEqual([['waiting'], ['done', 'done', 'done']]);
});

it.each(['skip', 'queue', 'replace'])("lets no missed runs pile up with '%s'", async (overlap) => {
  const definition = { cron: undefined, everyMs: 5, limit: 20, misfire: 'all', overlap };
  const { scheduler, states } = await setUpSchedule(definition);
  const fired = record(scheduler, 'fired');

  await scheduler.start();

  await until(() => fired.length === 20);
  expect((await states()).filter((state) => state !== 'cancelled')).toEqual(['waiting']);
});

it.each(['skip', 'replace'])(
  "takes an occurrence that a killed process has half stored as its own with '%s' [slow]",
  async (overlap) => {
    const definition = {
      cron: undefined,
      delayMs: 0,
      overlap,
      source: { collection: 'c', query: {}, perDocument: true },
    };
    const { db, scheduler, states } = await setUpSchedule(definition);
    await db.collection('c').insertMany([{ _id: 1 as any }, { _id: 2 }]);
    const stopAt = { command: 'insert', collection: 'mubsub_jobs', when: 'after', signal: 'SIGKILL' };
    await startChild('scheduler', { uri: uriOf(STANDALONE, db), leaseMs: 1000, stopAt }).exited;
    await db.collection('c').insertOne({ _id: 3 as any });

    await scheduler.start();

    await until(async () => (await scheduler.count()) === 0);
    expect(await states()).toEqual(['waiting', 'waiting', 'waiting']);
  },
);

it('gives its jobs a priority and a group, until a new definition leaves them out', async () => {
  const { queues, scheduler } = await setUpSchedule({ priority: 4, group: 'g', overlap: 'allow' });
  expect(await scheduler.get('k')).toMatchObject({ priority: 4, group: 'g' });
  await scheduler.trigger('k');

  await scheduler.schedule(NIGHTLY);
  await scheduler.trigger('k');

  expect((await queues.find()).map(({ priority, group }) => [priority, group])).toEqual([
    [4, 'g'],
    [undefined, undefined],
  ]);
});

it.each([
  [
    { deliverTo: undefined, overlap: 'skip' },
    "overlap applies to jobs, but this schedule publishes to subscribers. Add deliverTo: 'queues'",
  ],
  [{ deliverTo: 'subscribers', priority: 1 }, 'priority applies to jobs'],
  [{ overlap: 'never' }, "Use one of 'allow', 'skip', 'queue', 'replace'"],
  [{ priority: 0.5 }, 'Pass a whole number'],
])('refuses %j', async (definition, message) => {
  await expect(setUpSchedule(definition)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
});
