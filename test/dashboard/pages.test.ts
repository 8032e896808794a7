import { Binary, ObjectId } from 'mongodb';
import { timing } from '../../src/dashboard/page/words';
import { describeCron } from '../../src/operations/cron-words';
import { show } from '../../src/dashboard/show';
import { failure, freshDb, range, STANDALONE, throughProxy, until } from '../support/harness';
import { serve, system } from './support';

async function allPages(get: (after: Record<string, string>) => Promise<any>) {
  const pages = [await get({})];
  while (pages.at(-1).next !== null) pages.push(await get({ after: pages.at(-1).next }));
  return pages;
}

describe('jobs', () => {
  it('come newest first, each once, and are found by id, topic or tid', async () => {
    const { queues, get } = await serve();
    await queues.bind('mail', '*', { pattern: true });
    const made = await Promise.all(range(60).map((n) => queues.publish(`t${n % 2}`, n, { tid: `trip${n % 30}` })));
    const ids = made.map(([job]) => job!.id).reverse();
    const found = async (query: Record<string, string>) =>
      (await allPages((after) => get('jobs', { ...query, ...after }))).map(({ rows }) =>
        rows.map((row: any) => row.id),
      );

    expect(await found({})).toEqual([ids.slice(0, 25), ids.slice(25, 50), ids.slice(50)]);
    expect(await found({ search: ids[7]! })).toEqual([[ids[7]]]);
    expect(await found({ search: 'trip29' })).toEqual([[ids[0], ids[30]]]);
    expect((await found({ search: 't1', queue: 'mail' })).flat()).toEqual(ids.filter((_, n) => n % 2 === 0));
    expect(await found({ search: 't1', state: 'dead' })).toEqual([[]]);
  });

  it('are charted while due or newly dead, but not when delayed or cancelled', async () => {
    const { queues, get } = await serve();
    await Promise.all([queues.bind('idle', 'idle'), queues.bind('broken', 'broken')]);
    await Promise.all([0, 0, 60_000].map((delayMs) => queues.publish('idle', null, { delayMs })));
    await queues.cancel({ id: (await queues.publish('idle'))[0]!.id });
    queues.work('broken', () => Promise.reject(new Error('no')), { maxAttempts: 1 });
    await expect((await queues.publish('broken'))[0]!.result()).rejects.toThrow('no');

    expect(await get('pulse')).toMatchObject({ dueJobs: 2, deadJobs: 1 });
  });

  it('are listed without troubling the serializer', async () => {
    const serializer = { serialize: (json: unknown) => ({ json }), deserialize: ({ json }: any) => json };
    const { queues, get } = await serve(freshDb(), { serializer });
    await queues.bind('mail', 'signup');
    await queues.publish('signup', 1);

    expect((await get('jobs')).rows).toHaveLength(1);
  });

  it('have a large payload cut on their own page, and left out of lists', async () => {
    const { queues, ask, get } = await serve();
    await queues.bind('mail', 'signup');
    const [job] = await queues.publish('signup', { text: 'x'.repeat(2_000_000) });

    expect((await (await ask('jobs')).text()).length).toBeLessThan(500);
    const { payload } = await get('job', { id: job!.id });
    expect([payload.text.length, payload.isCut]).toEqual([32_000, true]);
  });
});

describe('find', () => {
  it('refuses what it cannot order, and keeps its own options from calls that change jobs', async () => {
    const { queues } = system();

    await expect(queues.find({ due: true, after: 'a' })).rejects.toEqual(failure('INVALID_ARGUMENT', 'no order'));
    await expect(queues.find({ due: false as any })).rejects.toEqual(failure('INVALID_ARGUMENT', 'Pass true'));
    await expect(queues.find({ due: true, endedWithinMs: 1 })).rejects.toEqual(failure('INVALID_ARGUMENT', 'both'));
    await expect(queues.remove({ queue: 'a', due: true })).rejects.toEqual(failure('INVALID_ARGUMENT', 'unknown'));
  });
});

it('pages through queues, whatever their names', async () => {
  const { queues, get } = await serve();
  const names = ['__proto__', ...range(60, 10).map((n) => `q${n}`)];
  await Promise.all(names.map((name) => queues.bind(name, 'topic')));

  const pages = await allPages((after) => get('queues', after));
  expect(pages.map(({ rows }) => rows.map((row: any) => row.name))).toEqual([names.slice(0, 50), names.slice(50)]);
});

describe('schedules', () => {
  it('come soonest first, each once, and are found by key or topic', async () => {
    const { scheduler, get } = await serve();
    const keys = range(30, 10).map((n) => `key ${n}`);
    await scheduler.scheduleMany(keys.map((key, n) => ({ key, topic: `t${n % 15}`, at: '2100-01-01T00:00:00Z' })));
    const found = async (query: Record<string, string>) =>
      (await allPages((after) => get('schedules', { ...query, ...after }))).map(({ rows }) =>
        rows.map((row: any) => row.key),
      );

    expect(await found({})).toEqual([keys.slice(0, 25), keys.slice(25)]);
    expect(await found({ search: 'key 12' })).toEqual([['key 12']]);
    expect(await found({ search: 't0' })).toEqual([['key 10', 'key 25']]);
    expect(await found({ search: 'key 12', status: 'paused' })).toEqual([[]]);
  });

  it('show their next runs, up to their limit or their end', async () => {
    const { scheduler, get } = await serve();
    const startAt = '2100-01-01T00:00:00Z';
    const hours = async (key: string) =>
      (await get('schedule', { key })).nextRuns.map((run: number) => (run - Date.parse(startAt)) / 3_600_000);
    await scheduler.scheduleMany([
      { key: 'cron', topic: 't', cron: '0 9 * * *', timezone: 'Europe/Berlin', startAt },
      { key: 'limit', topic: 't', everyMs: 3_600_000, startAt, limit: 2 },
      { key: 'end', topic: 't', cron: '@hourly', startAt, endAt: '2100-01-01T02:00:00Z' },
      { key: 'once', topic: 't', at: startAt },
    ]);

    expect(await Promise.all(['cron', 'limit', 'end', 'once'].map(hours))).toEqual([
      [8, 32, 56, 80, 104],
      [0, 1],
      [0, 1, 2],
      [0],
    ]);
  });

  it('are charted while due, but not when paused', async () => {
    const { scheduler, get } = await serve();
    await scheduler.scheduleMany(['a', 'b', 'c'].map((key) => ({ key, topic: 't', at: '2020-01-01T00:00:00Z' })));
    await scheduler.pause('a');

    expect(await get('pulse')).toMatchObject({ dueSchedules: 2, failedSchedules: 0 });
  });

  it.each([
    ['0 9 * * mon-fri', 'At 09:00, Monday through Friday'],
    ['*/10 * * * * *', 'Every 10 seconds'],
    ['CRON_TZ=UTC 30 6 1, 15 * * # twice', 'At 06:30, on day 1 and 15 of the month'],
    ['0 0 * * 5#L', 'At 00:00, on the last Friday of the month'],
    ['0 0 * * 1#2', 'At 00:00, on the second Monday of the month'],
    ['0 0 * * 7', 'At 00:00, only on Sunday'],
    ['@midnight', 'At 00:00'],
    ['@secondly', 'Every second'],
  ])('have the cron %j in words', (cron, words) => {
    expect(timing({ cron, cronWords: describeCron(cron).words, everyMs: undefined, timezone: 'UTC' })).toBe(
      `${words} (UTC)`,
    );
  });
});

it('shows any payload as text, and stops at the limit', () => {
  const id = new ObjectId();
  const value = { id, at: new Date(0), big: 1n, file: new Binary(Buffer.alloc(100)), map: new Map([[1, []]]) };
  const endless: any = { name: 'a' };
  endless.self = endless;

  expect(show(value, 1000).text.replace(/\s+/g, ' ')).toBe(
    `{ "id": new ObjectId('${id.toHexString()}'), "at": 1970-01-01T00:00:00.000Z, "big": 1n, ` +
      '"file": Binary(100 bytes), "map": [ [ 1, [] ] ] }',
  );
  expect(show(endless, 100)).toEqual({ text: expect.stringMatching(/^[^]{100}$/), isCut: true });
});

it('says that the database is away, and recovers with it [slow]', async () => {
  const { proxy, db } = await throughProxy(STANDALONE, freshDb());
  const { ask, get } = await serve(db);
  await get('jobs');

  proxy.cut({ refuse: true });
  await expect(get('schedules')).rejects.toThrow(/^503 /);
  proxy.restore();
  await until(async () => (await ask('schedules')).ok);
});

it('says so when a triggered one-off could not be published', async () => {
  const { scheduler, post } = await serve();
  await scheduler.schedule({
    key: 'k',
    topic: 't',
    delayMs: 1e9,
    source: { collection: 'c', query: { $nonsense: 1 } },
  });

  await expect(post('schedule-trigger', { key: 'k' })).rejects.toThrow(/^409 The schedule has not run.*nonsense/);
});
