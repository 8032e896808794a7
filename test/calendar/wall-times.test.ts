import { CronExpressionParser } from 'cron-parser';
import fc from 'fast-check';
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
