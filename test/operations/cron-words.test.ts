import fc from 'fast-check';
import { previewRuns } from '../../src';
import { describeCron } from '../../src/operations/cron-words';

it.each([
  ['*/90 * * * *', 'Every hour', /step of 90/],
  ['*/45 * * * *', 'At 0 and 45 minutes past the hour', undefined],
  ['0 */5 * * *', 'At 00:00, 05:00, 10:00, 15:00 and 20:00', undefined],
  ['0 9, 17 * * *', 'At 09:00 and 17:00', /space beside a comma/],
  ['0 9 * * MON/2', 'At 09:00, only on Sunday, Monday, Wednesday, and Friday', /not weeks/],
  ['0 9 * * monday,friday', 'At 09:00, only on Monday and Friday', undefined],
  ['0 0 1 april *', 'At 00:00, on day 1 of the month, only in April', undefined],
  ['0 0 */10 * *', 'At 00:00, on day 1, 11, 21, and 31 of the month', undefined],
  ['0 0 L * *', 'At 00:00, on the last day of the month', undefined],
  ['0 0 1-7 * 1', undefined, /every such weekday/],
  ['*/5 9,17 * * *', undefined, undefined],
  ['0 9 * *', undefined, /has 4 fields/],
])('describes %j as %j', (cron, words, warning) => {
  expect(describeCron(cron, 'Asia/Tokyo')).toEqual({
    words,
    warnings: warning ? [expect.stringMatching(warning)] : [],
  });
});

it('describes an H by the runs that it has under this key', () => {
  for (const key of ['a', 'b']) {
    const [run] = previewRuns({ cron: 'H H * * *', key });
    expect(describeCron('H H * * *', 'UTC', key)).toEqual({
      words: `At ${run!.toISOString().slice(11, 16)}`,
      warnings: [],
    });
  }
});

it('names only an interval that the runs have, and only times at which there is one', () => {
  const field = (max: number) =>
    fc.oneof(
      fc.constant('*'),
      fc.nat(max).map(String),
      fc.integer({ min: 1, max: 2 * max }).map((step) => `*/${step}`),
      fc.tuple(fc.nat(max), fc.constantFrom('-', ',', '/'), fc.integer({ min: 1, max })).map((parts) => parts.join('')),
    );
  const claims = { intervals: 0, times: 0 };
  const property = fc.property(field(59), field(23), (minute, hour) => {
    const cron = `${minute} ${hour} * * *`;
    const { words = '' } = describeCron(cron);
    const runs = previewRuns({ cron }, { from: new Date(-1 + Date.UTC(2030, 0)), count: 70 });
    const [, amount = '1', unit] = /^(?:On the hour, )?every (?:(\d+) )?(minute|hour)s?$/i.exec(words) ?? [];
    if (unit) {
      claims.intervals++;
      const gaps = new Set(runs.slice(1).map((run, n) => (Number(run) - Number(runs[n])) / 60_000));
      expect([...gaps]).toEqual([Number(amount) * (unit === 'hour' ? 60 : 1)]);
    } else if (/^At \d\d:/.test(words)) {
      claims.times++;
      expect(words.match(/\d\d:\d\d/g)).toEqual([...new Set(runs.map((run) => run.toISOString().slice(11, 16)))]);
    }
  });

  fc.assert(property, { seed: 30, numRuns: 400 });
  expect(Math.min(claims.intervals, claims.times)).toBeGreaterThan(20);
});
