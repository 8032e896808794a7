import { nextEvent, startChild, until } from '../support/harness';
import { contentsOf, setUpApplication } from './support';

const HOUR_MS = 3_600_000;

it('shows that a worker has died, in every command that shows its jobs [slow]', async () => {
  const { uri, queues, run, json } = await setUpApplication();
  await queues.bind('q', 't');
  const [job] = await queues.publish('t', 'crash');
  expect((await run('stats')).out).toMatch(/^Nothing needs attention\./);
  await startChild('worker', { uri, leaseMs: 1000 }).next();
  await until(async () => (await json('stats')).problems.length > 0);

  const [stats, list, jobs, shown] = await Promise.all([
    run('stats'),
    run('queues', 'list'),
    run('jobs', 'list'),
    run('jobs', 'show', job!.id),
  ]);

  expect(stats.out).toMatch(/^Needs attention:\n.*"q" has 1 stalled job.*no worker takes/);
  expect(list).toMatchObject({
    out: expect.stringMatching(/RUNNING +STALLED [^]*\nq +stalled +0 +1 +1 /),
    err: expect.stringContaining('"q" are stalled'),
  });
  for (const result of [jobs, shown])
    expect(result).toMatchObject({
      out: expect.stringContaining('running (stalled)'),
      err: expect.stringContaining('has died'),
    });
  expect((await json('stats')).problems).toMatchObject([{ level: 'fault' }]);
});

it('tells failed jobs from cancelled ones, lists the latest failure first with its causes, and removes jobs [slow]', async () => {
  const { db, queues, run, json } = await setUpApplication();
  const cause = Object.assign(new Error('connect refused', { cause: new Error('no route') }), { code: 'ECONNREFUSED' });
  const error = Object.assign(new Error('fetch failed', { cause }), { code: 'E_MAIL' });
  const [late] = await queues.publish('send', null, { delayMs: HOUR_MS, key: 'late' });
  const [cancelled] = await queues.publish('send', null, { delayMs: HOUR_MS });
  await queues.cancel({ id: cancelled!.id });
  queues.work('mail', () => Promise.reject(error), { maxAttempts: 1 });
  const [[early]] = await Promise.all([queues.publish('send'), nextEvent(queues, 'failed')]);
  const [, ran] = await Promise.all([nextEvent(queues, 'failed'), run('jobs', 'run', late!.id)]);
  const idsOf = async (...args: string[]) => (await json('jobs', 'list', ...args)).map(({ id }: { id: string }) => id);
  expect(ran).toMatchObject({ code: 0, out: 'The job is due now.\n' });

  await db
    .collection('mubsub_jobs')
    .dropIndex('dead')
    .catch(() => {});
  const before = await contentsOf(db);
  expect((await run('jobs', 'list', '--state', 'failed')).err).toContain('oldest first');
  expect(await contentsOf(db)).toEqual(before);
  await queues.find({ state: 'dead', lastEndedFirst: true });

  expect(
    await Promise.all([
      idsOf('--state', 'failed'),
      idsOf('--state', 'failed', '--after', late!.id),
      idsOf('--state', 'cancelled'),
      idsOf('--key', 'late'),
    ]),
  ).toEqual([[late!.id, early!.id], [early!.id], [cancelled!.id], [late!.id]]);
  expect((await run('queues', 'list')).out).toMatch(/DEAD +FAILED +CANCELLED .*\nmail +active +0 +0 +0 +3 +2 +1 /);
  expect((await run('jobs', 'show', late!.id)).out).toMatch(
    /fetch failed[^]*Code: E_MAIL\n +Caused by: connect refused \(ECONNREFUSED\)\n +Caused by: no route\n/,
  );
  expect(await run('jobs', 'run', late!.id)).toMatchObject({
    code: 1,
    err: expect.stringContaining('The job is dead'),
  });

  expect(await json('jobs', 'remove', '--state', 'cancelled')).toEqual({ removed: 1 });
  expect(await json('jobs', 'remove', late!.id)).toEqual({ removed: 1 });
  expect(await run('jobs', 'remove', late!.id)).toMatchObject({ code: 1, err: expect.stringContaining('no job') });
  expect(await queues.find()).toMatchObject([{ id: early!.id }]);
}, 120_000);

it('says what a job waits for, also when it is told to run now [slow]', async () => {
  const { queues, run, json } = await setUpApplication();
  const worker = queues.work('mail', () => Promise.reject(new Error('Later')), { backoff: () => HOUR_MS });
  const [[front]] = await Promise.all([queues.publish('send', 1, { group: 'ann' }), nextEvent(queues, 'failed')]);
  await worker.close();
  const [behind] = await queues.publish('send', 2, { group: 'ann' });
  const [dependent] = await queues.publish('send', 3, { dependsOn: [front!], delayMs: HOUR_MS });
  await until(async () => (await queues.find({ id: behind!.id }))[0]!.behind);

  const rows = (await run('jobs', 'list')).out.split('\n');
  const rowOf = (id: string) => rows.find((row) => row.startsWith(id));
  expect(rowOf(front!.id)).toContain('Waits for its retry, and blocks 1 job of the group "ann"');
  expect(rowOf(behind!.id)).toContain(`Waits for its turn in the group "ann". See ${front!.id}.`);
  expect(rowOf(dependent!.id)).toContain(`See ${front!.id}.`);
  expect((await json('jobs', 'show', dependent!.id)).wait.jobs).toEqual([front!.id]);

  await queues.pause('mail');
  const [stored] = await queues.find({ id: behind!.id });
  expect((await run('jobs', 'run', behind!.id)).out).toMatch(
    /^The job was due already\.\nWaits for its turn.*\n.*is paused/,
  );
  expect(await queues.find({ id: behind!.id })).toEqual([stored]);
  expect((await run('jobs', 'run', dependent!.id)).out).toMatch(`See ${front!.id}.`);
}, 120_000);

it('lists and removes bindings [slow]', async () => {
  const { queues, run, json } = await setUpApplication();
  await queues.bind('audit', 'orders.*', { pattern: true });

  expect((await run('bindings', 'list')).out).toMatch(/audit +orders\.\* +pattern\nmail +send +topic\n/);
  expect(await run('bindings', 'remove', 'mail', 'sned')).toMatchObject({
    code: 1,
    err: expect.stringContaining('It is bound to "send"'),
  });
  expect(await json('bindings', 'remove', 'audit', 'orders.*')).toMatchObject({ removed: true });
  expect(await queues.bindings()).toEqual([{ queue: 'mail', topic: 'send', pattern: false }]);
});
