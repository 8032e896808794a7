import type { ScheduleRow } from '../replies';
import { now } from './clock';

const UNITS = [
  ['d', 'day', 86_400_000],
  ['h', 'hour', 3_600_000],
  ['min', 'minute', 60_000],
  ['s', 'second', 1000],
  ['ms', 'millisecond', 1],
] as const;

export function number(value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: value < 10 ? 1 : 0 });
}

export function count(value: number, noun: string): string {
  return `${number(value)} ${noun}${value === 1 ? '' : 's'}`;
}

/** Roughly, in one unit. */
export function duration(ms: number): string {
  const [unit, , size] = UNITS.find(([, , each]) => ms >= each * 1.5 || (each === 1000 && ms >= each)) ?? UNITS[4];
  return `${number(Math.round(ms / size))} ${unit}`;
}

/** Exactly, in the largest unit that divides it. */
export function period(ms: number): string {
  const [, unit, size] = UNITS.find(([, , each]) => ms % each === 0) ?? UNITS[4];
  return ms === size ? unit : count(ms / size, unit);
}

export function relative(time: number): string {
  const ms = time - now();
  if (Math.abs(ms) < 1000) return 'now';
  return ms > 0 ? `in ${duration(ms)}` : `${duration(-ms)} ago`;
}

export function fullTime(time: number, timeZone?: string): string {
  const options = { dateStyle: 'full', timeStyle: 'long', hourCycle: 'h23' } as const;
  try {
    return new Date(time).toLocaleString('en', { ...options, timeZone });
  } catch {
    // Not every browser knows every zone, or takes an offset as one.
    return new Date(time).toLocaleString('en', options);
  }
}

/** In the browser's zone. */
export function dateAndTime(time: number): string {
  return new Date(time).toLocaleString('en', { dateStyle: 'medium', timeStyle: 'medium', hourCycle: 'h23' });
}

export function clock(time: number): string {
  return new Date(time).toLocaleTimeString('en', { hourCycle: 'h23' });
}

export function timing({
  cron,
  cronWords,
  everyMs,
  timezone,
}: Pick<ScheduleRow, 'cron' | 'cronWords' | 'everyMs' | 'timezone'>): string {
  if (cron === undefined) return everyMs === undefined ? 'Once' : `Every ${period(everyMs)}`;
  return `${cronWords ?? cron} (${timezone})`;
}
