import { Child } from '../../scripts/child';
import { previewRuns, Scheduler, WorkQueues } from '../../src';
import { type AgendaImportOptions, type AgendaImportReport, importAgendaJobs } from '../../src/adapters/agenda';
import { cleanUp, failure, freshDb, open, range, STANDALONE, startChild, until, uriOf } from '../support/harness';
import { ask } from './support';

const HOUR = 3_600_000;
const inHours = (hours: number) => new Date(Date.now() + hours * HOUR);

function setUp() {
  const db = freshDb();
  const uri = uriOf(STANDALONE, db);
  const pubsub = open(db);
  // With no retention, a job's key does not keep it from being imported twice.
  const queues = new WorkQueues({ pubsub, retentionMs: 0, pollIntervalMs: 100 });
  const scheduler = new Scheduler({ pubsub, queues, pollIntervalMs: 100 });
  const stored = db.collection('agendaJobs');
  const run = (options: Partial<AgendaImportOptions> = {}) => importAgendaJobs(db, { scheduler, queues, ...options });
  const startAgenda = async (version: number, { zone = 'UTC', ...config }: Record<string, unknown> = {}) => {
    const agenda = new Child('test/agenda/agenda.mjs', { uri, version, zone, ...config });
    cleanUp(() => agenda.kill());
    await agenda.next();
    return agenda;
  };
  const work = (queue: string) => {
    const jobs: { payload: any; scheduledFor?: Date }[] = [];
    const handler = ({ payload, schedule }: any) => void jobs.push({ payload, scheduledFor: schedule?.scheduledFor });
    queues.work(queue, handler, { concurrency: 10 });
    return jobs;
  };
  return { db, uri, queues, scheduler, stored, runs: db.collection('runs'), run, startAgenda, work };
}

function byName({ jobs }: AgendaImportReport) {
  return Object.fromEntries(jobs.map((line) => [line.name, line]));
}

describe.each([5, 6])('Agenda %i', (version) => {
  it('hands over each kind of job with its next run, once, and a dry run only says so [slow]', async () => {
    const { queues, scheduler, stored, run, startAgenda } = setUp();
    const [at, endDate] = [inHours(1), inHours(24 * 400)];
    await ask(await startAgenda(version), [
      { name: 'mail', data: { to: '$ada' }, schedule: [at], priority: ['highest'] },
      { name: 'off', schedule: [at], disable: [] },
      { every: ['0 9 * * 1-5', 'report', { n: 1 }, { timezone: 'Asia/Tokyo' }] },
      { every: ['one hour and 30 minutes', 'english', {}, { skipImmediate: true }] },
      { every: [5000, 'overdue'] },
      { every: ['@daily', 'macro'] },
      { name: 'paused', repeatEvery: ['1 month'], disable: [] },
      { name: 'afternoon', repeatAt: ['3:30pm'] },
      version === 5
        ? { name: 'bounded', repeatEvery: ['0 9 * * *', { timezone: 'UTC', endDate }] }
        : { name: 'bounded', endDate: [endDate], repeatEvery: ['0 9 * * *'] },
    ]);
    const before = await stored.find().sort('_id').toArray();

    const dry = await run({ dryRun: true, timezone: 'UTC' });
    expect(await stored.find().sort('_id').toArray()).toEqual(before);
    expect([await queues.bindings(), await queues.find(), await scheduler.list()]).toEqual([[], [], []]);

    const report = await run({ timezone: 'UTC' });
    expect(report).toEqual({ ...dry, dryRun: false });
    expect(report.jobs).toMatchObject(
      before.map(({ _id, name, nextRunAt }) => ({ id: String(_id), name, nextRunAt, outcome: 'imported' })),
    );
    expect(await queues.find()).toMatchObject([
      { queue: 'mail', topic: 'mail', payload: { to: '$ada' }, priority: 20, runAt: at, state: 'waiting' },
    ]);
    const schedules = Object.fromEntries((await scheduler.list()).map((each) => [each.topic, each]));
    expect(schedules).toMatchObject({
      off: { at, status: 'paused' },
      report: {
        key: 'agenda:report',
        cron: '0 9 * * 1-5',
        timezone: 'Asia/Tokyo',
        payload: { n: 1 },
        status: 'active',
      },
      english: { everyMs: 1.5 * HOUR, deliverTo: 'queues', overlap: 'queue' },
      overdue: { everyMs: 5000 },
      macro: { cron: '@daily' },
      paused: { everyMs: 30 * 24 * HOUR, status: 'paused' },
      afternoon: { cron: '30 15 * * *', timezone: 'UTC' },
      bounded: { endAt: endDate },
    });
    for (const { name, nextRunAt } of before.filter(({ name }) => name !== 'mail'))
      expect(schedules[name]!.nextRunAt).toEqual(nextRunAt);
    expect(await queues.bindings()).toHaveLength(before.length);

    const declared = { key: 'agenda:english', topic: 'english', everyMs: 1.5 * HOUR, deliverTo: 'queues' } as const;
    expect((await scheduler.schedule(declared)).nextRunAt).toEqual(schedules.english!.nextRunAt);

    await scheduler.cancel('agenda:report');
    await queues.remove({ queue: 'mail' });
    expect((await run()).counts).toMatchObject({ alreadyImported: before.length, imported: 0 });
    expect([await scheduler.get('agenda:report'), await queues.find()]).toEqual([null, []]);
    expect(await stored.countDocuments({ disabled: true })).toBe(before.length);
  });

  it('keeps what cannot be translated as it is, with the reason [slow]', async () => {
    const { scheduler, stored, run, startAgenda } = setUp();
    await ask(await startAgenda(version, { zone: 'Asia/Kolkata' }), [
      { every: ['0 9 * *', 'short'] },
      { every: ['0 9 */1 * 1', 'either', {}, { timezone: 'UTC' }] },
      { name: 'vague', repeatAt: ['tomorrow at 3pm'] },
      version === 5
        ? { name: 'skips', repeatEvery: ['0 9 * * *', { skipDays: '2 days' }] }
        : { name: 'skips', skipDays: [[0, 6]], repeatEvery: ['1 hour'] },
      { every: ['7 9 * * *', 'local'] },
    ]);
    const before = await stored.find().sort('_id').toArray();
    const isKolkata = new Date().getTimezoneOffset() === -330;

    const lines = byName(await run(isKolkata ? { dryRun: true } : {}));
    const left = (reason: string) => ({ outcome: 'unsupported', reason: expect.stringContaining(reason) });
    expect(lines).toMatchObject({
      short: left('has 4 fields'),
      either: left('read that differently'),
      vague: left('not a time of day'),
      skips: left('skipDays'),
      local: isKolkata ? { outcome: 'imported' } : left('Set timezone'),
    });
    expect(await stored.find().sort('_id').toArray()).toEqual(before);

    expect((await run({ timezone: 'Asia/Kolkata' })).counts).toMatchObject({ imported: 1, unsupported: 4 });
    const local = (await scheduler.get('agenda:local'))!;
    expect(previewRuns({ cron: local.cron, timezone: local.timezone }, { count: 1 })).toEqual([
      before.find(({ name }) => name === 'local')!.nextRunAt,
    ]);
  });

  it('keeps a running job, and hands it over once it has crashed [slow]', async () => {
    const { stored, runs, run, startAgenda, work } = setUp();
    const agenda = await startAgenda(version, { names: ['ok', 'bad', 'daily'], hangs: ['stuck'] });
    await ask(agenda, [
      { name: 'ok' },
      { name: 'bad', data: { fails: true } },
      { name: 'daily', repeatAt: ['4:05'] },
      { name: 'stuck', data: 7 },
    ]);
    await ask(agenda, 'start');
    await until(
      async () => (await stored.countDocuments({ lockedAt: null })) === 3 && (await runs.countDocuments()) === 4,
    );
    await until(async () => (await stored.countDocuments({ lastFinishedAt: { $ne: null } })) === 3);

    const lines = byName(await run({ timezone: 'UTC' }));
    expect(lines).toMatchObject({
      ok: { outcome: 'finished' },
      bad: { outcome: 'finished', reason: expect.stringContaining('no such user') },
      daily: { outcome: 'imported' },
      stuck: { outcome: 'locked' },
    });
    expect(lines.daily!.nextRunAt!.toISOString()).toContain('T04:05:00');

    await agenda.kill();
    expect(byName(await run({ lockLifetimeMs: 0 })).stuck).toMatchObject({ outcome: 'imported', as: 'job' });
    const jobs = work('stuck');
    await until(() => jobs.length > 0);
    expect(jobs).toEqual([{ payload: 7 }]);
  });

  it('keeps a job that it starts just after the import has read it [slow]', async () => {
    const { queues, runs, run, startAgenda } = setUp();
    const agenda = await startAgenda(version, { hangs: ['mail'] });
    await ask(agenda, [{ name: 'mail' }]);
    // The import binds the queue between reading a job and taking it.
    const bind = queues.bind.bind(queues);
    queues.bind = async (...args) => {
      await ask(agenda, 'start');
      await until(() => runs.countDocuments());
      return bind(...args);
    };

    expect([(await run()).jobs, await queues.find()]).toMatchObject([[{ outcome: 'locked' }], []]);
  });

  it('shares no run with us, and loses none, while it works through the import [slow]', async () => {
    const { queues, scheduler, runs, run, startAgenda, work } = setUp();
    const agenda = await startAgenda(version, { names: ['once', 'tick'] });
    const count = 300;
    const ticks = range(10).map((n) => ({ name: 'tick', data: n, repeatEvery: ['* * * * * *', { timezone: 'UTC' }] }));
    await ask(
      agenda,
      range(count).map((n) => ({ name: 'once', data: n + 1, schedule: [inHours(n % 10 ? 0 : 1)] })),
    );
    await ask(
      agenda,
      ticks.map((tick) => ({ ...tick, data: tick.data + 1 })),
    );
    const [once, ticked] = [work('once'), work('tick')];
    await scheduler.start();
    await ask(agenda, 'start');
    await until(() => runs.countDocuments());

    const pending = new Map<string, Date>();
    await until(async () => {
      const { counts, jobs } = await run();
      for (const { outcome, key, nextRunAt } of jobs) if (outcome === 'imported') pending.set(key!, nextRunAt!);
      return counts.locked === 0;
    });
    await queues.reschedule({ queue: 'once' }, { delayMs: 0 });
    const inAgenda = (name: string) => runs.find({ name }).toArray();
    await until(async () => once.length + (await inAgenda('once')).length >= count);
    await until(() => ticks.every((_, n) => ticked.filter(({ payload }) => payload === n + 1).length >= 2));

    const numbers = [...once.map(({ payload }) => payload), ...(await inAgenda('once')).map(({ data }) => data)];
    expect(numbers.sort((a, b) => a - b)).toEqual(range(count, 1));
    expect(once.length).toBeLessThan(count);
    for (const { key, payload } of await scheduler.list()) {
      const first = Math.min(...ticked.flatMap((job) => (job.payload === payload ? Number(job.scheduledFor) : [])));
      expect(first).toBe(Number(pending.get(key)));
      // Agenda plans its next run from the start of the last, so we go on exactly where it stopped.
      const theirs = (await inAgenda('tick')).flatMap(({ data, at }) => (data === payload ? Number(at) : []));
      if (theirs.length > 0) expect(Math.floor(Math.max(...theirs) / 1000) * 1000 + 1000).toBe(first);
    }
    expect(await scheduler.count()).toBe(ticks.length);
  });

  it('hands over again what old code has saved since the import [slow]', async () => {
    const { queues, scheduler, stored, run, startAgenda } = setUp();
    const agenda = await startAgenda(version);
    const save = (at: Date, text: string) =>
      ask(agenda, [
        { name: 'remind', data: { user: 1, text }, unique: [{ 'data.user': 1 }], schedule: [at] },
        { every: ['1 hour', 'interval'] },
        { every: ['0 9 * * *', 'cron', {}, { timezone: 'UTC' }] },
      ]);
    await save(inHours(1), 'old');
    await run();
    const later = inHours(2);
    await save(later, 'new');

    expect(byName(await run())).toMatchObject({
      remind: { outcome: 'imported', reason: expect.stringContaining('planned it again') },
      interval: { outcome: 'alreadyImported' },
      cron: { outcome: version === 5 ? 'alreadyImported' : 'imported' },
    });
    expect(await queues.find()).toMatchObject([{ payload: { text: 'new' }, runAt: later }]);
    expect(await scheduler.count()).toBe(2);
    expect(await stored.countDocuments({ disabled: { $ne: true }, nextRunAt: { $ne: null } })).toBe(0);
  });
});

it("turns Agenda 6's skipped weekdays into a cron's [slow]", async () => {
  const { scheduler, run, startAgenda } = setUp();
  await ask(await startAgenda(6), [{ every: ['0 9 * * *', 'report', {}, { timezone: 'UTC', skipDays: [0, 6] }] }]);
  await run();
  expect(await scheduler.list()).toMatchObject([{ cron: '0 0 9 * * 1,2,3,4,5' }]);
});

describe.each([
  ['job', {}],
  ['schedule', { repeatInterval: '1 hour', endDate: inHours(0.5) }],
])('an overdue %s', (_, fields) => {
  /** Resolves with the payloads of all runs, once whatever was due has run and gone. */
  async function prepare() {
    const context = setUp();
    const { stored, scheduler, queues, work } = context;
    const jobs = work('mail');
    await scheduler.start();
    const drain = async () => {
      await until(async () => {
        const schedules = await context.db.collection('mubsub_schedules').countDocuments({ due: { $lt: inHours(1) } });
        return (
          schedules === 0 && !(await queues.find()).some(({ state, runAt }) => state !== 'done' && runAt < inHours(1))
        );
      });
      await queues.remove({ state: 'done' });
      return jobs.map(({ payload }) => payload);
    };
    const add = (data: number) => stored.insertOne({ name: 'mail', data, nextRunAt: inHours(-0.1), ...fields });
    return { ...context, drain, add };
  }

  it('runs once, at whichever write the importer is killed [slow]', async () => {
    const { uri, run, drain, add } = await prepare();
    for (const afterWrite of range(5, 1)) {
      await add(afterWrite);
      expect(await startChild('agenda-importer', { uri, afterWrite, signal: 'SIGKILL' }).exited).toBeNull();
      await drain();
      await run();
      expect(await drain()).toEqual(range(afterWrite, 1));
    }
  });

  it('runs once if a frozen importer wakes after another has moved it [slow]', async () => {
    const { uri, stored, scheduler, queues, run, drain, add } = await prepare();
    await add(1);
    const frozen = startChild('agenda-importer', { uri, afterWrite: 1, signal: 'SIGSTOP' });
    await until(() => stored.countDocuments({ disabled: true }));
    await run();
    expect(await drain()).toEqual([1]);

    const wake = setInterval(() => frozen.process.kill('SIGCONT'), 20);
    cleanUp(() => clearInterval(wake));
    expect(await frozen.next()).toMatchObject({ alreadyImported: 1 });
    expect([await drain(), await queues.find(), await scheduler.list()]).toEqual([[1], [], []]);
  });
});

it("keeps the application's own schedule for a job, and never replaces that of another", async () => {
  const { scheduler, stored, run } = setUp();
  const single = { type: 'single', repeatInterval: HOUR, nextRunAt: inHours(1) };
  await stored.insertMany(['mine', 'taken', 'twice', 'twice'].map((name) => ({ name, ...single })));
  await scheduler.schedule({ key: 'agenda:mine', topic: 'mine', cron: '@daily', deliverTo: 'queues' });
  await scheduler.schedule({ key: 'agenda:taken', topic: 'other', cron: '@daily' });

  const { jobs } = await run();
  expect(jobs).toMatchObject([
    { outcome: 'imported', reason: expect.stringContaining('exists already') },
    { outcome: 'unsupported', reason: expect.stringContaining('Rename that schedule') },
    { key: 'agenda:twice' },
    { key: `agenda-id:${jobs[3]!.id}` },
  ]);
  expect(await scheduler.get('agenda:mine')).toMatchObject({ cron: '@daily' });
});

it('reports damaged documents, and moves the rest', async () => {
  const { stored, run } = setUp();
  const nextRunAt = inHours(1);
  const damage = [
    { name: null },
    { nextRunAt: 'soon' },
    { priority: 0.5 },
    { repeatInterval: {} },
    { repeatInterval: -1 },
  ];
  await stored.insertMany([...damage, {}].map((fields) => ({ name: 'mail', nextRunAt, ...fields })));
  expect((await run()).counts).toMatchObject({ unsupported: damage.length, imported: 1 });
});

it('refuses wrong arguments before it moves anything', async () => {
  const { db, scheduler, queues, run } = setUp();
  const refusal = (text: string) => failure('INVALID_ARGUMENT', text);
  await expect(run({ dryrun: true } as any)).rejects.toEqual(refusal('Did you mean "dryRun"'));
  await expect(run({ collection: 'agendajobs' })).rejects.toEqual(refusal('has no collection'));
  await expect(run({ timezone: 'PST' })).rejects.toEqual(refusal('abbreviation'));
  await expect(run({ scheduler: queues as any })).rejects.toEqual(refusal('not a Scheduler'));
  await expect(run({ queues: undefined })).rejects.toEqual(refusal('not a WorkQueues'));
  await expect(importAgendaJobs(db.client as any, { scheduler, queues })).rejects.toEqual(refusal('client.db'));
});
