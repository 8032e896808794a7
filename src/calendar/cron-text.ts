import { checkText, describe } from '../base/checks';
import { invalid } from '../base/errors';
import { cleanFields, type Problems } from './cron-fields';

export interface CleanCron {
  /** Six fields, seconds first, each `*` or a sorted list. The same for every spelling of a schedule. */
  expression: string;
  /** From a `CRON_TZ=` or `TZ=` prefix. */
  timezone: string | undefined;
  everyHour: boolean;
  /** The oldest release that reads this text as we do. Every release can read `expression`. */
  readableBy: 'first' | 'second' | 'current';
  /** Where the text probably does not mean what its author intended. */
  warnings: string[];
  /** Why a new schedule may not use this text. One that an older release stored goes on running. */
  refusal: string | undefined;
}

export const MACROS = new Map([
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

/** The last such weekday of a month, as some dialects write it. */
const LAST_WEEKDAY = /(?<=[\s,](?:\d+|[a-z]{3,}))#(?:l|-1)(?![^\s,])/gi;
/** A `#` starts a comment, except in a weekday such as `1#2`. */
const COMMENT = /(?:(?<!\S)#|#(?!\d)).*/g;
/** An `H`, or a `?` with a step or in a list. */
const NEW_SYNTAX = /(^|,)h|\?.|.\?/;
/** A bare `*` never belongs in a list. Beside a comma and a space, it was meant as a field of its own. */
const JOINED_STAR = /\s,[*?](?!\/)|,\s+[*?](?!\/)|[*?]\s+,|[*?],\s/;

/** Checks a cron expression as people write it, and normalises it. `key` is needed only for an `H`. */
export function cleanCron(value: unknown, key?: string): CleanCron {
  const text = checkText('cron', value);
  const warnings: string[] = [];
  const about = (cause: string): string => `cron ${describe(text)} ${cause}`;
  const problems: Problems = {
    refuse(cause) {
      throw invalid(about(cause));
    },
    warn: (cause) => void warnings.push(about(cause)),
  };
  const rewritten = text.replace(LAST_WEEKDAY, 'l');
  const bare = rewritten.replace(COMMENT, '').trim();
  const refusals: string[] = [];
  const comment = rewritten.search(COMMENT);
  if (comment > 0 && /\w/.test(rewritten[comment - 1]!)) {
    const cause = 'has a # that starts a comment. Write 5#2 for a second Friday, 5L for a last, or a space before it.';
    (/^#(-\d|l\b)/i.test(rewritten.slice(comment)) ? refusals : warnings).push(about(cause));
  }
  const [, timezone, fieldsText = ''] = /^(?:(?:cron_)?tz=["']?(\S*?)["']?(?:\s+|$))?(.*)$/is.exec(bare)!;
  if (/^(utc|gmt)[+-]0*[1-9]/i.test(timezone ?? '')) {
    problems.refuse('has an offset that a crontab counts westwards, and most people eastwards. Write it as +02:00.');
  }

  const spaced = fieldsText.toLowerCase();
  const words = spaced
    .replace(/\s*,\s*/g, ',')
    .split(/\s+/)
    .filter(Boolean);
  const six = sixFields(words, problems);
  const fields = cleanFields(six, problems, key);
  compareDialects(six, words.length, problems);
  if (JOINED_STAR.test(spaced)) refusals.push(about('has a comma that joins two fields into one. Remove the comma.'));
  if (words.length === 5 && spaced.split(/\s+/).length === 6) {
    problems.warn('has a space beside a comma, and is read as five fields. Remove the space, or the comma.');
  }
  const isPlain = rewritten === text && words.length < 7 && !/^[+-]/.test(timezone ?? '');
  return {
    ...{ expression: fields.join(' '), timezone, everyHour: fields[2] === '*', warnings },
    readableBy: six.some((word) => NEW_SYNTAX.test(word)) ? 'current' : isPlain ? 'first' : 'second',
    refusal: refusals[0],
  };
}

function sixFields(words: string[], problems: Problems): string[] {
  if (words.length === 0) problems.refuse(`is empty. ${LAYOUT.replace('5', '5 fields')}`);
  if (words[0]!.startsWith('@')) {
    const macro = MACROS.get(words.join(' '));
    if (!macro) problems.refuse(`is not a known macro. Use everyMs, or one of ${[...MACROS.keys()].join(', ')}.`);
    words = macro.split(' ');
  }
  if (words.length === 7 && /^\d{4}/.test(words[6]!)) {
    problems.refuse('has a year as its seventh field. Leave it out, and bound the schedule with startAt and endAt.');
  }
  if (words.length === 7 && words[6] === '*') words = words.slice(0, 6);
  if (words.length < 5 || words.length > 6)
    problems.refuse(`has ${words.length} field${words.length === 1 ? '' : 's'}. ${LAYOUT}`);
  if (words.length === 6 && (words[2] === '?' || words[4] === '?' || /^\d{4}/.test(words[5]!))) {
    problems.refuse(
      'is in the AWS form, whose sixth field is the year. Leave the year out; here a sixth field is seconds, and comes first.',
    );
  }
  return words.length === 5 ? ['0', ...words] : words;
}

/** Looks for days that another dialect reads differently. `given` is the number of fields as written. */
function compareDialects(words: string[], given: number, problems: Problems): void {
  const [day, weekday] = [words[3]!, words[5]!];
  if ((day === '?' || given === 7) && /(^|[,-])\d/.test(weekday)) {
    problems[given === 7 ? 'refuse' : 'warn'](
      'looks like Quartz or AWS, where weekday 1 is Sunday. Here 1 is Monday. Name the days, as in MON-FRI.',
    );
  }
  if ([day, weekday].some((word) => /^[*?]\//.test(word)) && ![day, weekday].some((word) => /^[*?]$/.test(word))) {
    problems.warn('runs when either its day or its weekday matches. Some crons ask for both. Put * in one of them.');
  }
  if (/^(1-7|8-14|15-21|22-28|25-31)$/.test(day) && /^(\d|[a-z]{3,})$/.test(weekday)) {
    problems.warn(
      'runs on each of these days and on every such weekday. For a first Monday write 1#1, and for a last 1L, with * as the day.',
    );
  }
}

/** Whether a field has an `H`, whose value is derived from the schedule's key. */
export function needsKey(cron: unknown): boolean {
  return typeof cron === 'string' && /(^|[\s,])h(?![^\s,(/#l])/i.test(cron.replace(COMMENT, ''));
}
