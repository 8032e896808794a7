// Timings that the last release stored, and those that it must fire although it could not have registered them.
import { createRequire } from 'node:module';
import fc from 'fast-check';
import { unpackRelease } from '../../scripts/release';
import * as current from '../../src';
import { runAfter } from '../../src/calendar/timing';
import { closeLater, freshDb, until } from '../support/harness';

const released: typeof current = createRequire(__filename)(`${unpackRelease('first')}/index.cjs`);

function setUp(release = released) {
  const connectionDb = freshDb();
  const [old, scheduler] = [release, current].map(
    (code) => new code.Scheduler({ pubsub: closeLater(new code.MongodbPubSub({ connectionDb })) }),
  ) as [current.Scheduler, current.Scheduler];
  const stored = connectionDb.collection<any>('mubsub_schedules');
  const makeDue = () => {
    const next = new Date(Date.now() - 1000);
    return stored.updateMany({ timing: { $exists: true } }, { $set: { next, runAt: next, due: next } });
  };
  const fired = (key: string) =>
    until(async () => {
      const schedule = (await scheduler.get(key))!;
      return schedule.runCount > 0 || schedule.status === 'failed' ? schedule : undefined;
    });
  return { old, scheduler: scheduler.on('warning', () => {}), stored, makeDue, fired };
}

const nextRun = (timing: current.Timing, { lastRunAt }: current.Schedule) =>
  current.previewRuns(timing, { from: lastRunAt!, count: 1 })[0];

it('the release fires a respelt timing rightly, and we show it as it was written [slow]', async () => {
  const { old, scheduler, makeDue, fired } = setUp();
  const timings = [
    { cron: '0 0 * 6 5#L' },
    { cron: '0 15 10 ? JUN MON *' },
    { cron: 'CRON_TZ=-03:00 0 9 1 6 *' },
    ...[
      'UTC+2',
      '+14:00',
      '-12:00',
      '-09:30',
      '+03:30',
      '+04:30',
      '+05:30',
      '+05:45',
      '+06:30',
      '+08:45',
      '+09:30',
    ].map((timezone) => ({ cron: '0 9 1 1,7 *', timezone })),
  ];
  await scheduler.scheduleMany(timings.map((timing, n) => ({ key: `${n}`, topic: 't', ...timing })));
  await makeDue();
  await old.start();

  for (const [n, timing] of timings.entries()) {
    const schedule = await fired(`${n}`);
    expect(schedule).toMatchObject({ ...timing, status: 'active', nextRunAt: nextRun(timing, schedule) });
    expect(schedule).not.toHaveProperty('written');
  }
});

it.each(['first', 'last'] as const)(
  'the %s release fires a cron with H or ?, which it cannot parse [slow]',
  async (which) => {
    const { old, scheduler, makeDue, fired } = setUp(createRequire(__filename)(`${unpackRelease(which)}/index.cjs`));
    const timings = ['H H 1 H *', '?/20 0 1 6 *', 'TZ=Asia/Tokyo H 9 1 6 *'].map((cron) => ({ cron, key: cron }));
    await scheduler.scheduleMany(timings.map((timing) => ({ topic: 't', ...timing })));
    await makeDue();
    await old.start();

    for (const timing of timings) {
      const schedule = await fired(timing.key);
      expect(schedule).toMatchObject({ ...timing, status: 'active', nextRunAt: nextRun(timing, schedule) });
      expect(schedule).not.toHaveProperty('cronText');
    }
  },
);

it('the release fails a cron at an offset that no zone keeps, and resume starts it again [slow]', async () => {
  const { old, scheduler, makeDue, fired } = setUp();
  await scheduler.schedule({ key: 'k', topic: 't', cron: '@yearly', timezone: '-03:30' });
  await makeDue();
  await old.on('error', () => {}).start();
  expect(await fired('k')).toMatchObject({ status: 'failed', runCount: 0 });

  await old.close();
  await scheduler.resume('k');
  await scheduler.start();
  expect(await fired('k')).toMatchObject({ status: 'active', runCount: 1 });
});

it('fires what the release stored, also where it could no longer be registered [slow]', async () => {
  const { old, scheduler, makeDue, fired } = setUp();
  const meanings = { '0 0 * 6 5#L': '0 0 * 6 5L', '0 0 9, * 6 *': '0 0 * 6 *', '0 0 * 6 5#-2': '0 0 * 6 5' };
  await old.scheduleMany(Object.keys(meanings).map((cron) => ({ key: cron, topic: 't', cron })));
  await makeDue();
  await scheduler.start();

  for (const [cron, meaning] of Object.entries(meanings)) {
    const schedule = await fired(cron);
    expect(schedule).toMatchObject({ cron, status: 'active', nextRunAt: nextRun({ cron: meaning }, schedule) });
  }
});

it('gives a definition the hashes that the release gave it', async () => {
  const { old, scheduler, stored } = setUp();
  const timings = [
    { cron: '*/90 * * * * #x' },
    { cron: '@daily', timezone: 'GMT+0' },
    { cron: 'TZ=Asia/Tokyo @daily' },
  ];
  const hashes = async (by: current.Scheduler) => {
    await by.purge({ force: true });
    await by.scheduleMany(timings.map((timing, n) => ({ key: `${n}`, topic: 't', payload: { n }, ...timing })));
    return (await stored.find({ topic: 't' }).sort('_id').toArray()).map(({ hash, timingHash }) => hash + timingHash);
  };

  const expected = await hashes(old);
  expect(new Set(expected).size).toBe(timings.length);
  expect(await hashes(scheduler)).toEqual(expected);
});

it('reads any stored cron as the release does, but for a last weekday [slow]', () => {
  const field = fc.constantFrom('*', '*', '*', '?', '1', '5', '1-7', '*/2', '2,', ',3', '*,', '5-2/9');
  const start = fc.constantFrom('', '', ' ', 'TZ=Asia/Tokyo ', 'cron_tz="UTC"\n', '# a\n');
  const end = fc.constantFrom('', '', 'L', '#2', '#-2', '#x', ' #L', '#last', '-5#L', ' # 5#L', '#2#-1', '\n# a');
  const from = Date.UTC(2027, 0, 1);
  const property = fc.property(start, fc.array(field, { minLength: 5, maxLength: 7 }), end, (before, fields, after) => {
    const cron = before + fields.join(' ') + after;
    let expected: Date[] = [];
    try {
      expected = released.previewRuns({ cron }, { from, count: 1 });
    } catch {
      fc.pre(false);
    }
    expect(new Date(runAfter({ cron }, from, from))).toEqual(expected[0]);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});
