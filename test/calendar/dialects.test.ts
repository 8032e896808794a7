import { previewRuns, type Timing } from '../../src';
import { failure, freshDb, record } from '../support/harness';
import { openScheduler } from '../support/scheduling';

const runs = (timing: Timing) =>
  previewRuns(timing, { from: '2027-01-01T12:00Z', count: 2 }).map((run) => run.toISOString().slice(5, 16));

it.each([
  ['0 0 * * 5#L', '01-29T00:00', '02-26T00:00'],
  ['0 0 * * FRI#-1 # payday', '01-29T00:00', '02-26T00:00'],
  ['0 0 * * 1#l,5#l', '01-25T00:00', '01-29T00:00'],
  ['0 0/15 * ? * * *', '01-01T12:15', '01-01T12:30'],
  ['0 15 10 ? * MON-FRI *', '01-04T10:15', '01-05T10:15'],
  ['0 15 10 L * ? *', '01-31T10:15', '02-28T10:15'],
  ['?/5 * * * *', '01-01T12:05', '01-01T12:10'],
  ['0 0 ?/10 * ?', '01-11T00:00', '01-21T00:00'],
  ['*/90 * * * *', '01-01T13:00', '01-01T14:00'],
  ['0 */36 * * *', '01-02T00:00', '01-03T00:00'],
  ['CRON_TZ=+05:30 0 9 * * *', '01-02T03:30', '01-03T03:30'],
])('runs %j', (cron, ...expected) => {
  expect(runs({ cron })).toEqual(expected);
});

it.each([
  ['0 0 9, * * *', 'joins two fields'],
  ['0 0 9 * ,* *', 'joins two fields'],
  ['0 0 L-2 * *', '"L-2" in its day field'],
  ['0 0 * * 5#-2', 'has a # that'],
  ['0 0 * * 1-5#L', 'has a # that'],
  ['0 15 10 ? * 6L *', 'weekday 1 is Sunday'],
  ['0 0 12 LW * ?', 'nearest weekday'],
  ['0 18 ? * MON-FRI *', 'AWS'],
  ['cron(0 10 * * ? *)', 'AWS'],
  ['H(0-29)/10 * * * *', 'Pass that key'],
  ['@every 5m', 'everyMs'],
  ['TZ=UTC+2 0 9 * * *', 'westwards'],
])('refuses %j', (cron, cause) => {
  expect(() => previewRuns({ cron })).toThrow(failure('INVALID_ARGUMENT', cause));
});

it('warns once of each cron that is suspect, and of no other', async () => {
  const suspect = [
    ['*/90 * * * *', 'everyMs'],
    ['0 */36 * * *', 'everyMs'],
    ['0 0 12 ? * 2', 'Here 1 is Monday'],
    ['0 0 */2 * MON', 'either'],
    ['0 9 1-7 * MON', '1#1'],
    ['0 9 * * MON/2', 'not weeks'],
    ['0 9, 17 * * *', 'beside a comma'],
    ['0 9 * * 5#last', 'starts a comment'],
  ] as const;
  const sound = ['*/60 * * * *', '0 0 12 ? * MON', '0 0 13 * 5', '0 9 * * 5#2 # a#b', '0 9 * * 5#L', '0 9 * * 1 #last'];
  const scheduler = openScheduler(freshDb());
  const warnings = record(scheduler, 'warning');
  const crons = [...sound, ...suspect.map(([cron]) => cron)];

  await scheduler.scheduleMany([...crons, ...crons].map((cron) => ({ topic: 't', cron })));

  expect(warnings.map(({ message }) => message.split('"').slice(1, 3))).toEqual(
    suspect.map(([cron, cause]) => [cron, expect.stringContaining(cause)]),
  );
});

it.each([
  ['+05:30', '03:30'],
  ['+0545', '03:15'],
  ['UTC+2', '07:00'],
  ['GMT-3:30', '12:30'],
  ['-08:00', '17:00'],
  ['-00:00', '09:00'],
  ['Etc/GMT+2', '11:00'],
])('in the zone %s, nine is %s UTC', (timezone, time) => {
  expect(runs({ cron: '0 9 4 7 *', timezone })[0]).toBe(`07-04T${time}`);
  expect(runs({ at: '2027-07-04 09:00', timezone })).toEqual([`07-04T${time}`]);
});

it.each(['+15:00', 'UTC+2:60', '5'])('refuses the zone %j', (timezone) => {
  expect(() => previewRuns({ cron: '@daily', timezone })).toThrow(failure('INVALID_ARGUMENT', 'not a known time zone'));
});

it('reads text with a zone after its offset, and never passes over a zone that stands alone', () => {
  expect(runs({ at: '2027-03-04T10:00+01:00[Europe/Berlin]' })).toEqual(['03-04T09:00']);
  expect(() => runs({ at: '2027-03-04T10:00[Europe/Berlin]', timezone: 'UTC' })).toThrow('not ISO');
});
