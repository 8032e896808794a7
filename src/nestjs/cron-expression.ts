// The names of the enum in @nestjs/schedule, so that code which uses it needs only a new import.
const HOURS = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11] as const;

function named<const N extends number, const Before extends string, const After extends string>(
  before: Before,
  numbers: readonly N[],
  after: After,
  expression: (n: N) => string,
): Record<`${Before}${N}${After}`, string> {
  const entries = numbers.map((n) => [`${before}${n}${after}`, expression(n)]);
  return Object.fromEntries(entries) as Record<`${Before}${N}${After}`, string>;
}

export const CronExpression = {
  EVERY_SECOND: '* * * * * *',
  ...named('EVERY_', [5, 10, 30], '_SECONDS', (n) => `*/${n} * * * * *`),
  EVERY_MINUTE: '* * * * *',
  ...named('EVERY_', [5, 10, 30], '_MINUTES', (n) => `*/${n} * * * *`),
  EVERY_30_MINUTES_BETWEEN_9AM_AND_5PM: '0,30 9-17 * * *',
  EVERY_30_MINUTES_BETWEEN_9AM_AND_6PM: '0,30 9-18 * * *',
  EVERY_30_MINUTES_BETWEEN_10AM_AND_7PM: '0,30 10-19 * * *',
  EVERY_HOUR: '0 * * * *',
  ...named('EVERY_', [2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12], '_HOURS', (n) => `0 */${n} * * *`),
  EVERY_2ND_HOUR: '0 */2 * * *',
  EVERY_2ND_HOUR_FROM_1AM_THROUGH_11PM: '0 1-23/2 * * *',

  EVERY_DAY_AT_MIDNIGHT: '0 0 * * *',
  ...named('EVERY_DAY_AT_', HOURS, 'AM', (hour) => `0 ${hour} * * *`),
  EVERY_DAY_AT_NOON: '0 12 * * *',
  ...named('EVERY_DAY_AT_', HOURS, 'PM', (hour) => `0 ${hour + 12} * * *`),

  EVERY_WEEK: '0 0 * * SUN',
  EVERY_WEEKDAY: '0 0 * * MON-FRI',
  EVERY_WEEKEND: '0 0 * * SAT,SUN',
  ...named('MONDAY_TO_FRIDAY_AT_', HOURS, 'AM', (hour) => `0 ${hour} * * MON-FRI`),
  MONDAY_TO_FRIDAY_AT_09_30AM: '30 9 * * MON-FRI',
  MONDAY_TO_FRIDAY_AT_11_30AM: '30 11 * * MON-FRI',
  ...named('MONDAY_TO_FRIDAY_AT_', [...HOURS, 12], 'PM', (hour) => `0 ${(hour % 12) + 12} * * MON-FRI`),

  EVERY_1ST_DAY_OF_MONTH_AT_MIDNIGHT: '0 0 1 * *',
  EVERY_1ST_DAY_OF_MONTH_AT_NOON: '0 12 1 * *',
  EVERY_2ND_MONTH: '0 0 1 */2 *',
  EVERY_QUARTER: '0 0 1 */3 *',
  EVERY_6_MONTHS: '0 0 1 */6 *',
  EVERY_YEAR: '0 0 1 JAN *',
} as const;

export type CronExpression = string;
