import { describe } from '../base/checks';

/** Each takes the rest of a sentence that starts with the expression. */
export interface Remarks {
  refuse(cause: string): never;
  /** For what has a meaning, but likely not the one that its author had in mind. */
  doubt(cause: string): void;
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

/** Takes six fields in lower case, seconds first. Each becomes `*` or a sorted list. */
export function cleanFields(words: string[], remarks: Remarks): string[] {
  return words.map((word, index) => cleanField(word, FIELDS[index]!, remarks));
}

function cleanField(word: string, field: Field, remarks: Remarks): string {
  if (word === '*' || word === '?') return '*';
  const values = new Set<number>();
  const specials = new Set<string>();
  const items = word.split(',');
  for (const item of items) {
    const [, weekday, suffix] = (field === WEEKDAY && /^(\d+|[a-z]{3,})(l|#[1-5])$/.exec(item)) || [];
    if (field === DAY && item === 'l') specials.add('L');
    else if (weekday && suffix) specials.add(`${valueOf(weekday, field, remarks) % 7}${suffix.toUpperCase()}`);
    else for (const value of expand(item, field, remarks)) values.add(value);
    if (suffix?.startsWith('#') && items.length > 1)
      remarks.refuse('has # in a list of weekdays. Make one schedule for each.');
  }
  // In the two day fields a full list is not `*`: when both are restricted, either one matching is enough.
  if (field !== DAY && field !== WEEKDAY && values.size > field.max - field.min) return '*';
  return [...[...values].sort((a, b) => a - b), ...[...specials].sort()].join(',');
}

function expand(item: string, field: Field, remarks: Remarks): number[] {
  if (field === DAY && item.startsWith('l-')) {
    remarks.refuse(
      `has ${describe(item.toUpperCase())} in its day field. Counting back from the last day is not supported; ` +
        'run on each day that it can be, and check the date in the handler.',
    );
  }
  const [, from, to, stepText] =
    /^(?:\*|(\w+)(?:-(\w+))?)(?:\/(\d+))?$/.exec(item) ?? remarks.refuse(notUnderstood(item, field));
  const step = Number(stepText ?? 1);
  if (step === 0) remarks.refuse(`has a step of 0 in its ${field.name} field. Use 1 or more.`);
  const first = from === undefined ? field.min : valueOf(from, field, remarks);
  const open = from === undefined || stepText !== undefined;
  const last = to === undefined ? (open ? field.max : first) : valueOf(to, field, remarks);

  // A range such as 22-2 or FRI-MON wraps round. Weekday 7 is Sunday again.
  const cycle = field === WEEKDAY ? 7 : field.max - field.min + 1;
  if (step > cycle) {
    remarks.doubt(
      `has a step of ${step} in its ${field.name} field, which starts again after ${cycle}. ` +
        'So only its first value runs. For an even interval, use everyMs.',
    );
  }
  if (field === WEEKDAY && from !== undefined && to === undefined && step > 1) {
    remarks.doubt(
      'has a step after one weekday, which counts days within each week, not weeks. ' +
        'List the days, or use everyMs with startAt.',
    );
  }
  const values: number[] = [];
  for (let value = first; value <= (last < first ? last + cycle : last); value += step) {
    values.push(field.min + ((value - field.min) % cycle));
  }
  return values;
}

function valueOf(word: string, field: Field, remarks: Remarks): number {
  if (!/^\d+$/.test(word)) {
    const index = word.length < 3 ? -1 : (field.names?.findIndex((name) => name.startsWith(word)) ?? -1);
    return index < 0 ? remarks.refuse(notUnderstood(word, field)) : field.min + index;
  }
  const value = Number(word);
  if (value < field.min || value > field.max)
    remarks.refuse(`has ${field.name} ${word}. Use ${field.min} to ${field.max}.`);
  return value;
}

function notUnderstood(item: string, { name, min, max, names }: Field): string {
  const found = `has ${describe(item)} in its ${name} field`;
  if (/^h(\W|$)/.test(item)) return `${found}. H is not supported; use jitterMs to spread runs.`;
  if (/^(\d+|l)w$/.test(item)) return `${found}. W (nearest weekday) is not supported; name the days instead.`;
  return `${found}. Use ${min} to ${max}${names ? ' or a name' : ''}, *, a range, a list or a step.`;
}
