import { execFileSync } from 'node:child_process';
import { CronExpressionParser } from 'cron-parser';
import { previewRuns } from '../../src';
import { failure, freshDb, range } from '../support/harness';
import { openScheduler } from '../support/scheduling';

const from = new Date('2027-01-01T00:00Z');
const keys = range(100).map((n) => `key ${n}`);
const runs = (cron: string, key: string, count = 3) => previewRuns({ cron, key }, { from, count });

it.each(['H * * * *', 'H H H * * *', 'H/15 * * * *', 'H(0-29)/10 H(9-17) * * *', '0 0 1 H *', '0 0 * * H(1-5)'])(
  'derives %j from the key as cron-parser does',
  (cron) => {
    for (const hashSeed of keys.slice(0, 10)) {
      const theirs = CronExpressionParser.parse(cron, { tz: 'UTC', currentDate: from, hashSeed }).take(3);
      expect(runs(cron.toLowerCase(), hashSeed)).toEqual(theirs.map((run) => run.toDate()));
    }
  },
);

it('spreads keys over the days that every month has, and over the weekdays', () => {
  const days = new Set(keys.map((key) => runs('0 0 H * *', key, 1)[0]!.getUTCDate()));
  const weekdays = new Set(keys.map((key) => runs('0 0 * * H(0-7)', key, 1)[0]!.getUTCDay()));

  expect([days.size > 20, Math.max(...days), weekdays.size]).toEqual([true, 28, 7]);
});

it.each([
  ['H(30-10) * * * *', 'reversed range'],
  ['H(0-60) * * * *', 'minute 60'],
  ['H/0 * * * *', 'step of 0'],
  ['H-5 * * * *', 'Write H, H/15'],
  ['HL * * * *', 'minute field'],
  ['0 0 H(30-31) 2 *', 'never run'],
])('refuses %j', (cron, cause) => {
  expect(() => runs(cron, 'key')).toThrow(failure('INVALID_ARGUMENT', cause));
});

it('keeps the runs of a schedule that is registered again, also under a generated key', async () => {
  const scheduler = openScheduler(freshDb());
  const definition = { topic: 't', cron: 'H H H 1 1 *' };

  for (const given of ['report', undefined]) {
    const { key, cron, nextRunAt } = await scheduler.schedule({ ...definition, key: given });
    expect([cron, nextRunAt]).toEqual([definition.cron, previewRuns({ ...definition, key })[0]]);
    expect(await scheduler.schedule({ ...definition, key })).toMatchObject({ nextRunAt });
  }
});

it('loads cron-parser and its date library only when a cron is used [slow]', () => {
  const program = `
    const { previewRuns } = require('./src');
    const isLoaded = () => Object.keys(require.cache).some((path) => /node_modules.(luxon|cron-parser)/.test(path));
    previewRuns({ everyMs: 1000 });
    const before = isLoaded();
    previewRuns({ cron: '@daily' });
    console.log(String(before), String(isLoaded()));`;

  expect(execFileSync(process.execPath, ['--require', 'tsx/cjs', '--eval', program]).toString()).toBe('false true\n');
});
