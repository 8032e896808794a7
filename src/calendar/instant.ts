import { types } from 'node:util';
import { describe } from '../base/checks';
import { invalid } from '../base/errors';
import { dateIn } from '../base/instances';
import type { Zone } from './zone';

/** A `Date`, epoch milliseconds, or ISO 8601 text. */
export type Instant = Date | number | string;

/** A value of a date library, such as Day.js, Luxon, Moment or Temporal. */
export type DateLike = { toDate(): Date } | { toJSDate(): Date } | { epochMilliseconds: number };

export const LAST_INSTANT = Date.UTC(9999, 11, 31, 23, 59, 59, 999);

/** A thousand years. */
export const MAX_DELAY_MS = 1000 * 365 * 86_400_000;

/** A smaller number is probably epoch seconds: this one is in 1973 as milliseconds, and in 5138 as seconds. */
const SMALLEST_EPOCH_MS = 1e11;

const ISO =
  /^(\d{4})-(\d\d?)-(\d\d?)(?:(?:t|\s+)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s*(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?$/i;

/** Temporal and js-joda add `[Europe/Berlin]` after the offset. The offset alone fixes the instant, so it is ignored. */
const ZONE_AFTER_OFFSET = /(?<=z|:\d\d[+-]\d\d:\d\d)\[[\w/+:-]+\]$/i;

/** Returns epoch milliseconds. Text with no offset is read in `zone`. */
export function checkInstant(name: string, value: unknown, zone?: Zone): number {
  const time = read(name, value, zone);
  if (time >= 0 && time <= LAST_INSTANT) return time;
  throw invalid(`${name} is not between the years 1970 and 9999. Pass a Date, epoch milliseconds or ISO text.`);
}

function read(name: string, value: unknown, zone: Zone | undefined): number {
  if (typeof value === 'object' && value !== null && !types.isDate(value)) value = fromDateLibrary(value);
  if (typeof value === 'string') return readText(name, value, zone);
  if (types.isDate(value)) {
    if (Number.isNaN(value.getTime()))
      throw invalid(`${name} is an invalid Date. Check the text that it was made from.`);
    return value.getTime();
  }
  if (typeof value !== 'number' || !Number.isFinite(value)) {
    throw invalid(`${name} is ${describe(value)}. Pass a Date, epoch milliseconds or ISO text.`);
  }
  if (value > 0 && value < SMALLEST_EPOCH_MS) {
    throw invalid(
      `${name} is ${value}, which looks like epoch seconds. Multiply it by 1000. If it is a delay, add Date.now() to it.`,
    );
  }
  return Math.ceil(value);
}

/** A value that is no instant by itself, such as Temporal's `PlainDateTime`, is read by its text. */
function fromDateLibrary(value: { toJSON?: unknown }): unknown {
  const read = dateIn(value) ?? (typeof value.toJSON === 'function' && (value.toJSON as () => unknown)());
  return types.isDate(read) || typeof read === 'string' ? read : value;
}

function readText(name: string, text: string, zone: Zone | undefined): number {
  const shown = `${name} ${describe(text)}`;
  const match = text.length < 100 ? ISO.exec(text.trim().replace(ZONE_AFTER_OFFSET, '')) : null;
  if (!match) {
    const cause = /^\s*\d\d?[/.-]\d\d?[/.-]\d/.test(text)
      ? 'is ambiguous: day and month could be either way round'
      : 'is not ISO 8601 text';
    throw invalid(`${shown} ${cause}. Write it as 2027-03-04T09:00:00Z.`);
  }
  const fields = match.slice(1, 7).map((field) => Number(field ?? 0));
  const [year = 0, month = 0, day, hour, minute, second] = fields;
  const milliseconds = Number((match[7] ?? '').padEnd(3, '0').slice(0, 3));
  const wall = new Date(Date.UTC(year, month - 1, day, hour, minute, second, milliseconds));
  // Date.UTC rolls 30 February over into March.
  if (wall.toISOString().split(/\D/, 6).map(Number).join() !== fields.join()) {
    throw invalid(`${shown} is a date or time that does not exist. Check the day of the month and the hour.`);
  }

  const offset = match[8];
  if (offset === undefined) {
    if (zone) return zone.instantOf(wall.getTime());
    throw invalid(
      `${shown} has no offset, so its time zone is unknown. Add Z or an offset such as +02:00, or set a schedule's timezone.`,
    );
  }
  const [, sign, hours = 0, minutes = 0] = /([+-])(\d\d):?(\d\d)?/.exec(offset) ?? [];
  if (Number(hours) > 23 || Number(minutes) > 59)
    throw invalid(`${shown} has an offset that does not exist. Correct it.`);
  return wall.getTime() - (sign === '-' ? -1 : 1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
}
