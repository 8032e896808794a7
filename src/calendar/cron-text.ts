import { checkText, describe } from '../base/checks';
import { invalid } from '../base/errors';

export interface CleanCron {
  /** Six fields, seconds first, each `*` or a sorted list. The same for every spelling of a schedule. */
  expression: string;
  /** From a `CRON_TZ=` or `TZ=` prefix. */
  timezone: string | undefined;
  everyHour: boolean;
}

interface Field {
  name: string;
  min: number;
  max: number;
  /** The names of the values from `min` on. */
  names?: string[];
}

const WEEKDAY: Field = {
  name: 'weekday',
  min: 0,
  max: 7,
  names: 'sunday monday tuesday wednesday thursday friday saturday'.split(' '),
};
const DAY: Field = { name: 'day', min: 1, max: 31 };
const FIELDS: Field[] = [
  { name: 'second', min: 0, max: 59 },
  { name: 'minute', min: 0, max: 59 },
  { name: 'hour', min: 0, max: 23 },
  DAY,
  {
    name: 'month',
    min: 1,
    max: 12,
    names: 'january february march april may june july august september october november december'.split(' '),
  },
  WEEKDAY,
];

const MACROS = new Map([
  ['@yearly', '0 0 1 1 *'],
  ['@annually', '0 0 1 1 *'],
  ['@monthly', '0 0 1 * *'],
  ['@weekly', '0 0 * * 0'],
  ['@weekdays', '0 0 * * 1-5'],
  ['@weekends', '0 0 * * 0,6'],
  ['@daily', '0 0 * * *'],
  ['@midnight', '0 0 * * *'],
  ['@hourly', '0 * * * *'],
  ['@minutely', '* * * * *'],
  ['@secondly', '* * * * * *'],
]);

const LAYOUT = 'Use 5 (minute hour day month weekday), or 6 with seconds first.';

type Refuse = (cause: string) => never;

export function cleanCron(value: unknown): CleanCron {
  const text = checkText('cron', value);
  const refuse: Refuse = (cause) => {
    throw invalid(`cron ${describe(text)} ${cause}`);
  };
  // In `1#2` the sign belongs to the field.
  let words = text
    .replace(/(?:(?<!\S)#|#(?!\d)).*/g, '')
    .trim()
    .replace(/\s*,\s*/g, ',')
    .split(/\s+/)
    .filter(Boolean);
  const timezone = /^(?:cron_)?tz=["']?(.*?)["']?$/i.exec(words[0] ?? '')?.[1];
  words = words.slice(timezone === undefined ? 0 : 1).map((word) => word.toLowerCase());

  if (words.length === 0) refuse(`is empty. ${LAYOUT.replace('5', '5 fields')}`);
  if (words[0]!.startsWith('@')) {
    const macro = MACROS.get(words.join(' '));
    words =
      macro?.split(' ') ?? refuse(`is not a known macro. Use everyMs, or one of ${[...MACROS.keys()].join(', ')}.`);
  }
  if (words.length < 5 || words.length > 6)
    refuse(`has ${words.length} field${words.length === 1 ? '' : 's'}. ${LAYOUT}`);
  if (words.length === 6 && (words[2] === '?' || words[4] === '?' || /^\d{4}/.test(words[5]!))) {
    refuse(
      'is in the AWS form, whose sixth field is the year. Leave the year out; here a sixth field is seconds, and comes first.',
    );
  }
  if (words.length === 5) words.unshift('0');

  const fields = words.map((word, index) => cleanField(word, FIELDS[index]!, refuse));
  return { expression: fields.join(' '), timezone, everyHour: fields[2] === '*' };
}

function cleanField(word: string, field: Field, refuse: Refuse): string {
  if (word === '*' || word === '?') return '*';
  const values = new Set<number>();
  const specials = new Set<string>();
  const items = word.split(',');
  for (const item of items) {
    const [, weekday, suffix] = (field === WEEKDAY && /^(\d+|[a-z]{3,})(l|#[1-5])$/.exec(item)) || [];
    if (field === DAY && item === 'l') specials.add('L');
    else if (weekday && suffix) specials.add(`${valueOf(weekday, field, refuse) % 7}${suffix.toUpperCase()}`);
    else for (const value of expand(item, field, refuse)) values.add(value);
    if (suffix?.startsWith('#') && items.length > 1) refuse('has # in a list of weekdays. Make one schedule for each.');
  }
  // In the two day fields a full list is not `*`: when both are restricted, either one matching is enough.
  if (field !== DAY && field !== WEEKDAY && values.size > field.max - field.min) return '*';
  return [...[...values].sort((a, b) => a - b), ...[...specials].sort()].join(',');
}

function expand(item: string, field: Field, refuse: Refuse): number[] {
  const [, from, to, stepText] =
    /^(?:\*|(\w+)(?:-(\w+))?)(?:\/(\d+))?$/.exec(item) ?? refuse(notUnderstood(item, field));
  const step = Number(stepText ?? 1);
  if (step === 0) refuse(`has a step of 0 in its ${field.name} field. Use 1 or more.`);
  const first = from === undefined ? field.min : valueOf(from, field, refuse);
  const open = from === undefined || stepText !== undefined;
  const last = to === undefined ? (open ? field.max : first) : valueOf(to, field, refuse);

  // A range such as 22-2 or FRI-MON wraps round. Weekday 7 is Sunday again.
  const cycle = field === WEEKDAY ? 7 : field.max - field.min + 1;
  const values: number[] = [];
  for (let value = first; value <= (last < first ? last + cycle : last); value += step) {
    values.push(field.min + ((value - field.min) % cycle));
  }
  return values;
}

function valueOf(word: string, field: Field, refuse: Refuse): number {
  if (!/^\d+$/.test(word)) {
    const index = word.length < 3 ? -1 : (field.names?.findIndex((name) => name.startsWith(word)) ?? -1);
    return index < 0 ? refuse(notUnderstood(word, field)) : field.min + index;
  }
  const value = Number(word);
  if (value < field.min || value > field.max) refuse(`has ${field.name} ${word}. Use ${field.min} to ${field.max}.`);
  return value;
}

function notUnderstood(item: string, { name, min, max, names }: Field): string {
  const found = `has ${describe(item)} in its ${name} field`;
  if (/^h(\W|$)/.test(item)) return `${found}. H is not supported; use jitterMs to spread runs.`;
  if (/^(\d+|l)w$/.test(item)) return `${found}. W (nearest weekday) is not supported; name the days instead.`;
  return `${found}. Use ${min} to ${max}${names ? ' or a name' : ''}, *, a range, a list or a step.`;
}
