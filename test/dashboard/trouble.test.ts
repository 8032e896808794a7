import { createMemoryEvents } from '../../src/memory';
import { createDashboard } from '../../src/dashboard';
import { closeLater, freshDb, nextEvent, range, STANDALONE, throughProxy, until } from '../support/harness';
import { byHeader, client, listen, serve, system } from './support';

const ago = (ms: number) => new Date(Date.now() - ms);
const messagesOf = ({ problems }: any) => problems.map(({ level, message }: any) => `${level}: ${message}`);

describe('the overview', () => {
  it('finds nothing wrong with jobs that are running, delayed or cancelled', async () => {
    const { queues, scheduler, get } = await serve();
    await queues.bind('q', 't');
    await scheduler.schedule({ topic: 't', cron: '@yearly', deliverTo: 'queues' });
    await queues.publish('t', null, { delayMs: 1e9, group: 'g' });
    await queues.cancel({ id: (await queues.publish('t'))[0]!.id });
    await queues.publish('t');
    const finish = await new Promise<(value?: unknown) => void>((started) =>
      queues.work('q', () => new Promise(started)),
    );

    expect(messagesOf(await get('attention').finally(finish))).toEqual([]);
  });

  it('puts a stalled queue first of 14, and says that nobody works it', async () => {
    const { db, queues, get } = await serve();
    await Promise.all(range(14, 10).map((n) => queues.bind(`q${n}`, `t${n}`)));
    await Promise.all(range(3).map(() => queues.publish('t23')));
    const crash = { state: 'running', lease: 'lost', startedAt: ago(10_000), due: ago(5000) };
    await db.collection('mubsub_jobs').updateMany({}, { $set: crash });

    const { rows, total } = await get('top-queues');
    expect([rows.length, total, rows[0]]).toMatchObject([10, 14, { name: 'q23', running: 3, stalled: 3 }]);
    expect((await get('attention')).problems).toMatchObject([
      {
        level: 'fault',
        message: expect.stringMatching(/^"q23" has 3 stalled jobs.*no worker takes/),
        about: { queue: 'q23' },
      },
    ]);
    expect((await get('jobs')).rows.map((row: any) => row.stalled)).toEqual([true, true, true]);
  });

  it('names a job that blocks its group, as the list does, and runs it now', async () => {
    const { queues, get, post } = await serve();
    await queues.bind('q', 't');
    const [first] = await queues.publish('t', 1, { group: 'g' });
    const [second] = await queues.publish('t', 2, { group: 'g' });
    const failOnce = ({ payload, attempt }: any) =>
      payload === 1 && attempt === 1 ? Promise.reject(new Error('No.')) : payload;
    queues.work('q', failOnce, { backoff: () => 3_600_000 });
    await nextEvent(queues, 'failed');

    expect((await get('attention')).problems).toMatchObject([
      { message: expect.stringContaining('blocks 1 job of the group "g"'), about: { kind: 'job', id: first!.id } },
    ]);
    expect((await get('jobs')).rows.map((row: any) => row.wait)).toEqual([
      { reason: 'Waits for its turn in the group "g".', jobs: [first!.id] },
      { reason: 'Waits for its retry, and blocks 1 job of the group "g".', jobs: [] },
    ]);
    expect(await post('job-run', { id: second!.id })).toMatchObject({ changed: 0, outcome: { isAsMeant: false } });
    expect(await post('job-run', { id: first!.id })).toMatchObject({ changed: 1, outcome: { isAsMeant: true } });
    expect(await second!.result()).toBe(2);
  });

  it('works on the memory storage, by its clock', async () => {
    const events = closeLater(await createMemoryEvents({ now: '2000-01-01T00:00:00Z' }));
    const { pubsub, scheduler, queues, clock } = events;
    const { ask } = client((await listen(createDashboard({ pubsub, scheduler, queues, authorize: byHeader }))).url);
    await queues.bind('q', 't');
    await queues.publish('t', null, { group: 'g' });
    await scheduler.schedule({ topic: 't', cron: '@yearly', deliverTo: 'queues' });
    await clock.advance(120_000);

    const response = await ask('attention');
    expect(messagesOf(await response.json())).toEqual([expect.stringMatching(/^fault: "q" has 1 overdue job/)]);
    expect(Number(response.headers.get('x-database-time'))).toBe(Date.parse('2000-01-01T00:02:00Z'));
  });

  it('is not live while the database is away, also with no queues to read [slow]', async () => {
    const { proxy, db } = await throughProxy(STANDALONE, freshDb());
    const { ask } = client((await listen(createDashboard({ pubsub: system(db).pubsub, authorize: byHeader }))).url);
    expect((await ask('pulse')).status).toBe(200);

    proxy.cut({ refuse: true });
    await until(async () => (await ask('pulse')).status === 503);
    proxy.restore();
    await until(async () => (await ask('pulse')).ok);
  });
});

describe('lists of jobs', () => {
  const idsOf = ({ rows }: any) => rows.map((row: any) => row.id);

  it('have dead jobs by their time of death, and cancelled ones apart', async () => {
    const { db, queues, get } = await serve();
    await queues.bind('q', 't');
    const ids = (await Promise.all(range(62).map(() => queues.publish('t')))).map(([job]) => job!.id);
    const die = (finishedAt: Date) => ({ $set: { state: 'dead', finishedAt }, $unset: { due: true } });
    await db.collection('mubsub_jobs').updateMany({}, die(ago(5000)));
    await db.collection<any>('mubsub_jobs').updateOne({ _id: ids[0] }, die(ago(1000)));
    await Promise.all(range(1100).map(() => queues.publish('t')));
    await queues.cancel({ queue: 'q' });

    const pages = [await get('jobs', { state: 'dead' })];
    while (pages.at(-1).next) pages.push(await get('jobs', { state: 'dead', after: pages.at(-1).next }));
    expect(pages.flatMap(idsOf)).toEqual([ids[0], ...ids.slice(1).reverse()]);
    expect(await get('pulse')).toMatchObject({ deadJobs: 62 });
    expect((await get('queues')).totals).toMatchObject({ dead: 62, cancelled: 1100 });
    expect(messagesOf(await get('attention'))).toEqual(['warning: 62 dead jobs, in "q".']);
    expect((await get('jobs', { state: 'cancelled' })).rows[0].cancelled).toBe(true);
    // The topic has 1,100 newer jobs.
    expect(idsOf(await get('jobs', { state: 'dead', search: 't' }))).toEqual(idsOf(pages[0]));
  });

  it('find what was meant: with a space too many, by key, or outside the filter', async () => {
    const { queues, scheduler, get } = await serve();
    await Promise.all([queues.bind('mail', 'signup'), queues.bind('other', 'spaced ')]);
    const [keyed] = await queues.publish('signup', null, { key: 'order-1' });
    const [related] = await queues.publish('signup', null, { tid: 'order-1' });
    const [spaced] = await queues.publish('spaced ');
    await scheduler.schedule({ key: 'digest', topic: 't', cron: '@yearly' });

    expect(idsOf(await get('jobs', { search: `${keyed!.id} ` }))).toEqual([keyed!.id]);
    expect(idsOf(await get('jobs', { search: 'spaced ' }))).toEqual([spaced!.id]);
    expect(idsOf(await get('jobs', { search: ' order-1' }))).toEqual([keyed!.id, related!.id]);
    expect(await get('jobs', { search: keyed!.id, queue: 'other' })).toMatchObject({
      rows: [],
      elsewhere: { queue: 'mail' },
    });
    expect(await get('schedules', { search: 'digest ' })).toMatchObject({ rows: [{ key: 'digest' }] });
    expect(await get('schedules', { search: 'digest', status: 'paused' })).toMatchObject({
      rows: [],
      elsewhere: { key: 'digest' },
    });
  });

  it('name the dependencies that a job still waits for', async () => {
    const { queues, get, post } = await serve();
    await Promise.all(['quick', 'slow', 'last'].map((name) => queues.bind(name, name)));
    const [[quick], [slow]] = await Promise.all([queues.publish('quick'), queues.publish('slow')]);
    const [last] = await queues.publish('last', null, { dependsOn: [quick!, slow!], delayMs: 1e9 });
    queues.work('quick', () => 1);
    await quick!.result();

    expect(await get('job', { id: last!.id })).toMatchObject({
      wait: { reason: 'Waits for 1 job that it depends on.', jobs: [slow!.id] },
      dependsOn: [quick!.id, slow!.id],
    });
    expect((await post('job-run', { id: last!.id })).outcome.message).toMatch(
      /due now, but cannot start yet. Waits for 1 job/,
    );
  });
});

it("shows a failure's code and causes, and a progress of 1 as the whole", async () => {
  const { queues, get } = await serve();
  const { server, url } = await listen(() => {});
  server.close();
  await queues.bind('q', 't');
  const [job] = await queues.publish('t');
  const download = async ({ progress }: any) => {
    progress(0.99);
    progress(1);
    await fetch(url);
  };
  queues.work('q', download, { maxAttempts: 1 });
  await expect(job!.result()).rejects.toThrow('fetch failed');

  expect(await get('job', { id: job!.id })).toMatchObject({
    fraction: 1,
    failures: [{ message: 'fetch failed', causes: [expect.stringMatching(/ECONNREFUSED/)] }],
  });
});
