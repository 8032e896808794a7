// cRonstrue words an expression as it is spelt, so `*/45` becomes "every 45 minutes". Here each field is first respelt
// from the runs that it really has, in forms whose words are true.
import cronstrue from 'cronstrue';
import { toError } from '../base/errors';
import { LruCache } from '../base/lru-cache';
import { MACROS } from '../calendar/cron-text';
import { previewRuns } from '../calendar/preview-runs';
import { checkTiming } from '../calendar/timing';

export interface CronDescription {
  /** With no time zone. Unset if the expression cannot be put truly in a short sentence. */
  words: string | undefined;
  /** What the library warns of when such a schedule is stored, or why it refuses one. */
  warnings: string[];
}

const MAX_CACHED = 1000;
const MAX_LENGTH = 200;
const COMPARED_RUNS = 12;
/** The first instant of a year, on a Sunday. */
const START = Date.UTC(2023, 0, 1);
const DAY_MS = 86_400_000;

interface Field {
  /** An expression that runs once for each value of the field, in the `spanMs` from `START`. */
  probe: (text: string) => string;
  spanMs: number;
  valueOf: (run: Date) => number;
  size: number;
}

const FIELDS: Field[] = [
  { probe: (text) => `${text} * * * * *`, spanMs: 60_000, valueOf: (run) => run.getUTCSeconds(), size: 60 },
  { probe: (text) => `0 ${text} * * * *`, spanMs: 3_600_000, valueOf: (run) => run.getUTCMinutes(), size: 60 },
  { probe: (text) => `0 0 ${text} * * *`, spanMs: DAY_MS, valueOf: (run) => run.getUTCHours(), size: 24 },
  { probe: (text) => `0 0 0 ${text} * *`, spanMs: 31 * DAY_MS, valueOf: (run) => run.getUTCDate(), size: 31 },
  { probe: (text) => `0 0 0 1 ${text} *`, spanMs: 365 * DAY_MS, valueOf: (run) => run.getUTCMonth() + 1, size: 12 },
  { probe: (text) => `0 0 0 * * ${text}`, spanMs: 7 * DAY_MS, valueOf: (run) => run.getUTCDay(), size: 7 },
];
const [HOUR, DAY, WEEKDAY] = [2, 3, 5] as const;

const known = new LruCache<string, CronDescription>(MAX_CACHED);

/** It never throws. An expression with an `H` needs the schedule's `key`. */
export function describeCron(cron: string, timezone?: string, key?: string): CronDescription {
  // Many schedules share an expression, and only an `H` makes it differ between them.
  const name = JSON.stringify([cron, timezone, /\bh\b/i.test(cron) && key]);
  let description = known.get(name);
  if (description) return description;
  description = { words: undefined, warnings: [] };
  const { warnings } = description;
  try {
    checkTiming({ cron, timezone, key }, (warning) => warnings.push(warning));
  } catch (error) {
    return { words: undefined, warnings: [toError(error).message] };
  }
  try {
    description.words = wordsFor(cron, key);
  } catch {
    // A form that only the library can read has no words.
  }
  known.set(name, description);
  return description;
}

function wordsFor(cron: string, key: string | undefined): string | undefined {
  const inUtc = cron.replace(/(^|\n)\s*(cron_)?tz=\S*/i, '$1');
  const written = fieldsOf(inUtc);
  // Such a schedule runs when either matches, and the words would read as both.
  if (written[DAY] !== '*' && written[WEEKDAY] !== '*') return undefined;
  const fields = written.map((text, index) => respell(text, index, key));
  if (wouldMislead(fields)) return undefined;
  const plain = fields.join(' ');
  if (runsOf({ cron: plain }, COMPARED_RUNS).join() !== runsOf({ cron: inUtc, key }, COMPARED_RUNS).join())
    return undefined;
  const words = cronstrue.toString(plain, { use24HourTimeFormat: true });
  return words.length > MAX_LENGTH ? undefined : words;
}

/** Six of them, seconds first. */
function fieldsOf(cron: string): string[] {
  const bare = cron
    .toLowerCase()
    .replace(/(?<=\w)#(l|-1)(?![^\s,])/g, 'l')
    .replace(/(^|\s)#.*|#(?!\d).*/g, '')
    .replace(/\s*,\s*/g, ',')
    .replaceAll('?', '*')
    .trim();
  const fields = (MACROS.get(bare) ?? bare).split(/\s+/);
  return fields.length === 5 ? ['0', ...fields] : fields.slice(0, 6);
}

function respell(text: string, index: number, key: string | undefined): string {
  if (text === '*' || (index === DAY && text === 'l')) return text.toUpperCase();
  const [, weekday, which] = (index === WEEKDAY && /^(\d|[a-z]{3,})(l|#\d)$/.exec(text)) || [];
  if (weekday && which) return `${valuesOf(weekday, index, key)[0]}${which.toUpperCase()}`;
  if (/#|l(,|$)/.test(text) && (index === DAY || index === WEEKDAY)) throw new Error('It lists special days.');

  const values = valuesOf(text, index, key);
  const { size } = FIELDS[index]!;
  if (values.length === size) return '*';
  const step = size / values.length;
  if (index <= HOUR && values.length > 1 && values.every((value, n) => value === n * step)) return `*/${step}`;
  const isRange = values.length > 2 && values.at(-1)! - values[0]! === values.length - 1;
  return isRange ? `${values[0]}-${values.at(-1)}` : values.join();
}

/** A repeat within certain minutes or hours comes out as "Every 5 minutes, at 09:00 and 17:00". */
function wouldMislead([second = '', minute = '', hour = '']: string[]): boolean {
  const isOne = (field: string): boolean => /^\d+$/.test(field);
  if (!isOne(second) && minute !== '*') return true;
  return !isOne(minute) && /[,/]/.test(hour);
}

function valuesOf(text: string, index: number, key: string | undefined): number[] {
  const { probe, spanMs, valueOf, size } = FIELDS[index]!;
  return runsOf({ cron: probe(text), key, endAt: new Date(START + spanMs - 1) }, size).map(valueOf);
}

function runsOf(timing: Parameters<typeof previewRuns>[0], count: number): Date[] {
  return previewRuns(timing, { from: new Date(START - 1), count });
}
