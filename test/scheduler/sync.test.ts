import { DAY, HOUR, memory, START, STORAGES } from '../memory/support';
import { failure, freshDb, nextEvent, open, range, record, REPLICA_SET } from '../support/harness';
import { openScheduler } from '../support/scheduling';

const daily = (key: string, more = {}) => ({ key, topic: 't', cron: '0 9 * * *', ...more });
const keysOf = (schedules: { key: string }[]) => schedules.map(({ key }) => key).sort();

describe.each(STORAGES)('on %s,', (_, start) => {
  it('sync adds, changes and removes under its prefix, and leaves the rest as it is', async () => {
    const { scheduler } = await start();
    await scheduler.scheduleMany([daily('app'), daily('app/x'), daily('other.a')]);
    await scheduler.sync(
      'app.',
      ['app.same', 'app.changed', 'app.gone'].map((key) => daily(key)),
    );
    await scheduler.pause('app.same');
    await scheduler.trigger('app.same');

    const result = await scheduler.sync('app.', [
      daily('app.same'),
      daily('app.changed', { payload: 1 }),
      daily('app.new'),
    ]);

    expect(result).toEqual({ added: ['app.new'], changed: ['app.changed'], removed: ['app.gone'] });
    expect(await scheduler.get('app.same')).toMatchObject({ status: 'paused', runCount: 1 });
    expect(await scheduler.get('app.changed')).toMatchObject({ payload: 1 });
    expect((await scheduler.sync('app.', [])).removed).toHaveLength(3);
    expect(keysOf(await scheduler.list())).toEqual(['app', 'app/x', 'other.a']);
  });

  it('sync changes nothing when an argument is wrong', async () => {
    const { scheduler } = await start();
    await scheduler.schedule(daily('a.old'));
    const refused = (prefix: string, second: object, message: string) =>
      expect(scheduler.sync(prefix, [daily('a.1'), second as any])).rejects.toEqual(
        failure('INVALID_ARGUMENT', message),
      );

    await refused('', daily('a.2'), 'keyPrefix is empty');
    await refused('a.', daily('b.2'), 'definitions[1]: key is "b.2"');
    await refused('a.', { topic: 't', everyMs: 1000 }, 'begins with "a."');
    await refused('a.', daily('a.1'), 'given twice');
    await refused('a.', daily('a.2', { cron: 'x' }), 'definitions[1]');

    expect(keysOf(await scheduler.list())).toEqual(['a.old']);
  });

  it('keyPrefix is plain text in list, count and cancelMany', async () => {
    const { scheduler } = await start();
    await scheduler.scheduleMany(['a.*1', 'a.*😀', 'a.+', 'ab1', '😀1', '😁'].map((key) => daily(key)));

    expect(keysOf(await scheduler.list({ keyPrefix: 'a.*' }))).toEqual(['a.*1', 'a.*😀']);
    expect(await scheduler.count({ keyPrefix: '😀' })).toBe(1);
    expect(await scheduler.cancelMany({ keyPrefix: 'a.' })).toBe(3);
    await expect(scheduler.cancelMany({ keyPrefix: '' })).rejects.toEqual(failure('INVALID_ARGUMENT', 'keyPrefix'));
  });

  it('isPaused follows pauseAll', async () => {
    const { scheduler } = await start();
    const seen = [await scheduler.isPaused()];
    for (const method of ['pauseAll', 'resumeAll'] as const)
      seen.push(await scheduler[method]().then(() => scheduler.isPaused()));

    expect(seen).toEqual([false, true, false]);
  });

  it('a schedule with no deliverTo warns if its topic is bound to a queue', async () => {
    const { scheduler, queues } = await start();
    await queues.bind('mail', 'mail.*', { pattern: true });
    const warned = nextEvent(scheduler, 'warning');

    await scheduler.schedule(daily('a', { topic: 'mail.meant', deliverTo: 'subscribers' }));
    await scheduler.schedule(daily('b', { topic: 'mail.job', deliverTo: 'queues' }));
    await scheduler.schedule(daily('c'));
    await scheduler.schedule(daily('d', { topic: 'mail.daily' }));

    expect((await warned).message).toMatch(/"mail.daily" is bound to the queue "mail".*deliverTo: 'queues'/);
  });
});

it('sync does not run again what has finished, nor move what waits', async () => {
  const { scheduler, clock, published } = await memory();
  const warnings = record(scheduler, 'warning');
  const definitions = [
    { key: 'a.at', topic: 'at', at: START + HOUR },
    { key: 'a.ends', topic: 'ends', cron: '0 9 * * *', endAt: START + DAY },
    { key: 'a.delay', topic: 'delay', delayMs: 3 * DAY },
  ];
  await scheduler.sync('a.', definitions);
  await clock.advance(2 * DAY);

  expect(await scheduler.sync('a.', definitions)).toEqual({ added: [], changed: [], removed: [] });
  await clock.advance(DAY);

  expect(published().map(({ topic }) => topic)).toEqual(['at', 'ends', 'delay']);
  expect(warnings).toMatchObject([{ message: expect.stringContaining('"a.delay" is removed when it has finished') }]);
});

it('sync changes a schedule that is overdue and has not run, and does not cancel it', async () => {
  const scheduler = openScheduler(freshDb());
  const at = Date.now() - HOUR;
  await scheduler.schedule({ key: 'a.late', topic: 't', at, payload: 'old' });

  const result = await scheduler.sync('a.', [{ key: 'a.late', topic: 't', at, payload: 'new' }]);

  expect(result).toEqual({ added: [], changed: ['a.late'], removed: [] });
  expect(await scheduler.get('a.late')).toMatchObject({ payload: 'new', nextRunAt: new Date(at) });
});

it('sync stores nothing if the new payload of an overdue schedule does not fit the channel', async () => {
  const db = freshDb();
  const scheduler = openScheduler(db, { pubsub: open(db, { channelOptions: { size: 1024 * 1024 } }) });
  const late = { key: 'a.late', topic: 't', at: Date.now() - HOUR };
  await scheduler.schedule({ ...late, payload: 'old' });

  const syncing = scheduler.sync('a.', [daily('a.new'), { ...late, payload: 'x'.repeat(2e6) }]);

  await expect(syncing).rejects.toEqual(failure('PAYLOAD_TOO_LARGE', 'definitions[1]'));
  expect(await scheduler.list()).toMatchObject([{ payload: 'old' }]);
});

it.each([
  ['end', daily('a.ended', { endAt: START - DAY })],
  ['only time', { key: 'a.ended', topic: 't', at: START - DAY }],
])('sync cancels a recurring schedule whose new %s has passed', async (_, definition) => {
  const { scheduler } = await memory();
  await scheduler.sync('a.', [daily('a.ended')]);

  const result = await scheduler.sync('a.', [definition]);

  expect(result).toEqual({ added: [], changed: [], removed: ['a.ended'] });
  expect(await scheduler.count()).toBe(0);
});

it('many processes may sync at once', async () => {
  const db = freshDb(REPLICA_SET);
  const schedulers = range(5).map(() => openScheduler(db));
  const named = (first: number) => range(20, first).map((n) => daily(`a.${n}`));
  await schedulers[0]!.sync('a.', named(10));

  await Promise.all(schedulers.map((scheduler) => scheduler.sync('a.', named(20))));

  expect(keysOf(await schedulers[0]!.list())).toEqual(keysOf(named(20)));
});
