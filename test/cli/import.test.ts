import { openQueues, openScheduler } from '../support/scheduling';
import { contentsOf, setUpPubSub } from './support';

it("imports Agenda's jobs into an application that has none yet, after a dry run that writes nothing [slow]", async () => {
  const { db, pubsub, run, json } = await setUpPubSub();
  const nextRunAt = new Date('2999-01-01T08:00:00Z');
  await db.collection('old').insertMany([
    { name: 'mail', data: { to: 'ann' }, nextRunAt },
    { name: 'report', type: 'single', repeatInterval: '0 9 * * *', nextRunAt },
    { name: 'poll', type: 'single', repeatInterval: '5 minutes', nextRunAt },
    { name: 'sent', nextRunAt: null, lastFinishedAt: new Date() },
    { name: 'busy', nextRunAt, lockedAt: new Date(Date.now() - 60_000) },
  ]);
  const args = ['import', 'agenda', '--collection', 'old', '--timezone', 'Europe/Berlin'];
  const before = await contentsOf(db);

  const dry = await run(...args, '--dry-run');
  expect(dry).toMatchObject({ code: 1, err: '' });
  expect(dry.out).toMatch(
    /mail +would be imported +job[^]*busy +locked[^]*3 jobs would be imported.*1 finished[^]*Repeat the import/,
  );
  expect(await contentsOf(db)).toEqual(before);

  expect((await json(...args)).counts).toMatchObject({ imported: 3, locked: 1 });
  expect(await db.collection('mubsub_jobs').indexExists('due')).toBe(true);
  expect(await run(...args, '--lock-lifetime-ms', '1000')).toMatchObject({
    code: 0,
    out: expect.stringContaining('1 job imported, 3 imported before'),
  });

  const queues = openQueues(db, { pubsub });
  expect(await queues.find({ queue: 'mail' })).toMatchObject([{ payload: { to: 'ann' }, runAt: nextRunAt }]);
  expect(await openScheduler(db, { pubsub, queues }).list({ topic: 'report' })).toMatchObject([
    { cron: '0 9 * * *', timezone: 'Europe/Berlin', nextRunAt },
  ]);
});

it('says when it finds nothing to import [slow]', async () => {
  const { run } = await setUpPubSub();

  expect(await run('import', 'agenda', '--dry-run')).toMatchObject({
    code: 0,
    out: expect.stringContaining('no jobs'),
  });
  expect(await run('import', 'agenda', '--collection', 'tpyo')).toMatchObject({
    code: 2,
    err: expect.stringContaining('tpyo'),
  });
});
