import { describe } from '../base/checks';
import { loadCronParser } from './load-cron-parser.cjs';

/** Reports problems with an expression. `cause` is the rest of a sentence that starts with the expression. */
export interface Problems {
  refuse(cause: string): never;
  /** The expression is valid, but probably does not mean what its author intended. */
  warn(cause: string): void;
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

const HASHED = /^h(?:\((\d+)-(\d+)\))?(?:\/(\d+))?(?=$|l$|#)/;

/** Takes six fields in lower case, seconds first. Each becomes `*` or a sorted list. `key` decides each `H`. */
export function cleanFields(words: string[], problems: Problems, key: string | undefined): string[] {
  return FIELDS.map((field, index) => {
    const word = words[index]!;
    if (!word.includes('h')) return cleanField(word, field, problems);
    const items = word.split(',').map((item) => resolveHash(item, field, problems, key));
    return cleanField(items.join(), field, problems);
  });
}

/** Replaces `H`, `H(0-29)` or `H/15` with the values that cron-parser derives from the key. */
function resolveHash(item: string, field: Field, problems: Problems, key: string | undefined): string {
  const [hashed, from, to, step] = HASHED.exec(item) ?? [];
  if (!hashed) return item;
  if (key === undefined) problems.refuse("has an H, whose value depends on the schedule's key. Pass that key.");
  // A monthly run after the 28th would skip short months, and weekday 7 would give Sunday two chances.
  const max = field === DAY && !step ? 28 : field.min + cycleOf(field) - 1;
  const [first, last] = from && to ? [valueOf(from, field, problems), valueOf(to, field, problems)] : [field.min, max];
  if (first > last) problems.refuse(`has the reversed range ${from}-${to} after an H. Put the lower value first.`);
  if (step) checkStep(Number(step), field, problems);

  const stepText = step ? `/${Math.min(Number(step), 1000)}` : '';
  // cron-parser refuses a list that has Sunday as both 0 and 7.
  const end = Math.min(last, first + cycleOf(field) - 1);
  const words = FIELDS.map((each) => (each === field ? `H(${first}-${end})${stepText}` : '*'));
  const { fields } = loadCronParser().CronExpressionParser.parse(words.join(' '), { tz: 'UTC', hashSeed: key });
  const parsed = [fields.second, fields.minute, fields.hour, fields.dayOfMonth, fields.month, fields.dayOfWeek];
  return parsed[FIELDS.indexOf(field)]!.values.join() + item.slice(hashed.length);
}

function cleanField(word: string, field: Field, problems: Problems): string {
  if (word === '*' || word === '?') return '*';
  const values = new Set<number>();
  const specials = new Set<string>();
  const items = word.split(',');
  for (const item of items) {
    const [, weekday, suffix] = (field === WEEKDAY && /^(\d+|[a-z]{3,})(l|#[1-5])$/.exec(item)) || [];
    if (field === DAY && item === 'l') specials.add('L');
    else if (weekday && suffix) specials.add(`${valueOf(weekday, field, problems) % 7}${suffix.toUpperCase()}`);
    else for (const value of expand(item, field, problems)) values.add(value);
    if (suffix?.startsWith('#') && items.length > 1)
      problems.refuse('has # in a list of weekdays. Make one schedule for each.');
  }
  // In the two day fields a full list is not `*`: when both are restricted, either one matching is enough.
  if (field !== DAY && field !== WEEKDAY && values.size > field.max - field.min) return '*';
  return [...[...values].sort((a, b) => a - b), ...[...specials].sort()].join(',');
}

function expand(item: string, field: Field, problems: Problems): number[] {
  if (field === DAY && item.startsWith('l-')) {
    problems.refuse(
      `has ${describe(item.toUpperCase())} in its day field. Counting back from the last day is not supported; ` +
        'run on each day that it can be, and check the date in the handler.',
    );
  }
  const [, from, to, stepText] =
    /^(?:[*?]|(\w+)(?:-(\w+))?)(?:\/(\d+))?$/.exec(item) ?? problems.refuse(notUnderstood(item, field));
  const step = Number(stepText ?? 1);
  checkStep(step, field, problems);
  const first = from === undefined ? field.min : valueOf(from, field, problems);
  const open = from === undefined || stepText !== undefined;
  const last = to === undefined ? (open ? field.max : first) : valueOf(to, field, problems);

  if (field === WEEKDAY && from !== undefined && to === undefined && step > 1) {
    problems.warn(
      'has a step after one weekday, which counts days within each week, not weeks. ' +
        'List the days, or use everyMs with startAt.',
    );
  }
  // A range such as 22-2 or FRI-MON wraps round.
  const cycle = cycleOf(field);
  const values: number[] = [];
  for (let value = first; value <= (last < first ? last + cycle : last); value += step) {
    values.push(field.min + ((value - field.min) % cycle));
  }
  return values;
}

/** Weekday 7 is Sunday again. */
function cycleOf(field: Field): number {
  return field === WEEKDAY ? 7 : field.max - field.min + 1;
}

function checkStep(step: number, field: Field, problems: Problems): void {
  if (step === 0) problems.refuse(`has a step of 0 in its ${field.name} field. Use 1 or more.`);
  if (step <= cycleOf(field)) return;
  problems.warn(
    `has a step of ${step} in its ${field.name} field, which starts again after ${cycleOf(field)}. ` +
      'So only its first value runs. For an even interval, use everyMs.',
  );
}

function valueOf(word: string, field: Field, problems: Problems): number {
  if (!/^\d+$/.test(word)) {
    const index = word.length < 3 ? -1 : (field.names?.findIndex((name) => name.startsWith(word)) ?? -1);
    return index < 0 ? problems.refuse(notUnderstood(word, field)) : field.min + index;
  }
  const value = Number(word);
  if (value < field.min || value > field.max)
    problems.refuse(`has ${field.name} ${word}. Use ${field.min} to ${field.max}.`);
  return value;
}

function notUnderstood(item: string, { name, min, max, names }: Field): string {
  const found = `has ${describe(item)} in its ${name} field`;
  if (/^h(\W|$)/.test(item)) return `${found}. Write H, H/15, H(0-29) or H(0-29)/10.`;
  if (/^(\d+|l)w$/.test(item)) return `${found}. W (nearest weekday) is not supported; name the days instead.`;
  return `${found}. Use ${min} to ${max}${names ? ' or a name' : ''}, *, a range, a list or a step.`;
}
