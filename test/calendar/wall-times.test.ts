import { createRequire } from 'node:module';
import { CronExpression, CronExpressionParser } from 'cron-parser';
import fc from 'fast-check';
import { unpackRelease } from '../../scripts/release';
import { previewRuns } from '../../src';
import { cleanCron } from '../../src/calendar/cron-text';

const field = (min: number, max: number, ...more: fc.Arbitrary<string>[]) => {
  const value = fc.integer({ min, max });
  const item = fc.oneof(
    value.map(String),
    fc.tuple(value, value).map((ends) => ends.join('-')),
    value.map((step) => `*/${step + 1}`),
    ...more,
  );
  return fc.oneof(
    { weight: 1, arbitrary: fc.constant('*') },
    { weight: 2, arbitrary: fc.array(item, { minLength: 1, maxLength: 3 }).map((items) => items.join()) },
  );
};
const weekday = fc.integer({ min: 0, max: 7 });
const expression = fc
  .tuple(
    field(0, 59),
    field(0, 59),
    field(0, 23),
    field(1, 31, fc.constantFrom('L', '29', '30', '31')),
    field(1, 12),
    fc.oneof(
      field(
        0,
        7,
        weekday.map((day) => `${day}L`),
      ),
      fc.tuple(weekday, fc.integer({ min: 1, max: 5 })).map((parts) => parts.join('#')),
    ),
  )
  .map((fields) => fields.join(' '));

it('gives the runs that cron-parser gives in UTC, which stored schedules were made with', () => {
  const from = fc.integer({ min: Date.UTC(2020, 0), max: Date.UTC(2110, 0) });
  const property = fc.property(expression, from, (cron, time) => {
    let theirs;
    try {
      const parsed = CronExpressionParser.parse(cleanCron(cron).expression, { tz: 'UTC', currentDate: new Date(time) });
      theirs = [1, 2, 3].map(() => parsed.next().toDate());
    } catch {
      expect(() => previewRuns({ cron })).toThrow('can never run');
      return;
    }
    expect(previewRuns({ cron }, { from: time, count: 3 })).toEqual(theirs);
  });

  fc.assert(property, { seed: 1, numRuns: Number(process.env.RUNS ?? 300) });
});

it.each(['first', 'last'] as const)(
  'gives the runs that the %s release gives, in any zone and century [slow]',
  (which) => {
    const released: typeof previewRuns = createRequire(__filename)(`${unpackRelease(which)}/index.cjs`).previewRuns;
    const zone = fc.constantFrom('UTC', 'America/New_York', 'Australia/Lord_Howe', 'America/Santiago', 'Asia/Kolkata');
    const from = fc.integer({ min: Date.UTC(1974, 0), max: Date.UTC(2410, 0) });
    const rare = fc.constantFrom(
      '0 0 29 2 *',
      '0 0 * 2 1#5',
      '59 59 23 31 12 *',
      '30 2 * 3 0#2',
      '0 0 L 2 *',
      '* * * * * *',
    );
    const outcome = (preview: typeof previewRuns, ...args: Parameters<typeof previewRuns>) => {
      try {
        return preview(...args).map(Number);
      } catch (error) {
        return (error as { code: string }).code;
      }
    };
    const property = fc.property(fc.oneof(expression, expression, rare), zone, from, (cron, timezone, time) => {
      const args = [
        { cron, timezone },
        { from: time, count: 4 },
      ] as const;
      expect(outcome(previewRuns, ...args)).toEqual(outcome(released, ...args));
    });

    fc.assert(property, { seed: 2, numRuns: Number(process.env.RUNS ?? 300) });
  },
);

it('takes only a few searches for runs that are decades apart', () => {
  const next = jest.spyOn(CronExpression.prototype, 'next');
  const runs = previewRuns(
    { cron: '7 7 * 2 3#5', timezone: 'Europe/Berlin' },
    { from: '2027-01-01T00:00Z', count: 25 },
  );
  const searches = next.mock.calls.length;
  next.mockRestore();

  expect(runs.slice(0, 4).map((run) => run.getUTCFullYear())).toEqual([2040, 2068, 2096, 2108]);
  expect(searches).toBeGreaterThan(0);
  expect(searches).toBeLessThan(30);
});
