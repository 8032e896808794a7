import cronstrue from 'cronstrue';
import type { ScheduleRow } from '../replies';

const UNITS = [
  ['d', 'day', 86_400_000],
  ['h', 'hour', 3_600_000],
  ['min', 'minute', 60_000],
  ['s', 'second', 1000],
  ['ms', 'millisecond', 1],
] as const;

/** Those that cronstrue does not know. */
const MACROS: Record<string, string> = {
  '@weekdays': '0 0 * * 1-5',
  '@weekends': '0 0 * * 0,6',
  '@minutely': '* * * * *',
  '@secondly': '* * * * * *',
};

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
  const ms = time - Date.now();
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

export function clock(time: number): string {
  return new Date(time).toLocaleTimeString('en', { hourCycle: 'h23' });
}

export function timing({ cron, everyMs, timezone }: Pick<ScheduleRow, 'cron' | 'everyMs' | 'timezone'>): string {
  if (cron === undefined) return everyMs === undefined ? 'Once' : `Every ${period(everyMs)}`;
  const fields = cron
    .toLowerCase()
    .replace(/#(l|-1)(?![^\s,])/g, 'l')
    .replace(/(^|\s)#.*|#(?!\d).*/g, '')
    .replace(/^\s*(cron_)?tz=\S*/, '')
    .replace(/\s*,\s*/g, ',')
    .trim();
  try {
    const text = (MACROS[fields] ?? fields).replace(/^[^@].*/s, (whole) => whole.toUpperCase());
    return `${cronstrue.toString(text, { use24HourTimeFormat: true })} (${timezone})`;
  } catch {
    return `${cron} (${timezone})`;
  }
}
