// cron-parser does the searching, always in UTC. One search costs more than the rest of firing a schedule, so we ask for
// the date, the minute of the day and the second separately. Those answers repeat from day to day and between schedules,
// and are cached.
import type { CronFieldCollection } from 'cron-parser';
import { LruCache } from '../base/lru-cache';
import { loadCronParser } from './load-cron-parser.cjs';
import { DAY_MS } from './zone';

const MINUTE_MS = 60_000;
/** More than the days from 1970 to the end of the model years, and than the minutes of a day. */
const MAX_STEPS = 2 ** 15;
/** Every kind of year occurs in any span this long, so a date that has not matched by then never will. */
const MAX_YEARS = 41;
/** These 28 years hold all 14 kinds: common or leap, starting on each weekday. */
const MODEL_YEARS = new Map(Array.from({ length: 28 }, (_, index) => [kindOf(2001 + index), 2001 + index]));

const searches = new LruCache<string, CachedSearch>(2000);
/** By search and start time. Each entry is two numbers. */
const answers = new LruCache<number, number>(20_000);
let searchCount = 0;

/** Gives the first match at or after `from`, or `Infinity`. */
type FirstMatch = (from: number) => number;

/** The times on a wall clock that a clean cron expression matches, written as if they were UTC. */
export class WallTimes {
  readonly #dates: CachedSearch;
  readonly #firstMatch: FirstMatch;

  constructor(expression: string) {
    const [second, minute, hour, ...date] = expression.split(' ');
    const dates = (this.#dates = searchFor(`0 0 0 ${date.join(' ')}`, DAY_MS));
    const minutes = searchFor(`0 ${minute} ${hour} * * *`, MINUTE_MS);
    const seconds = searchFor(`${second} * * * * *`, 1000);
    const isDaily = date.every((field) => field === '*');
    const firstMinute = combine((from) => (isDaily ? from : firstDate(dates, from)), minutes, DAY_MS);
    this.#firstMatch = combine(firstMinute, seconds, MINUTE_MS);
  }

  /** False if the expression names only days that its months do not have. */
  get canRun(): boolean {
    return firstDate(this.#dates, 0) < Infinity;
  }

  /** The first one strictly after `wall`, or `Infinity`. */
  after(wall: number): number {
    return this.#firstMatch((Math.floor(wall / 1000) + 1) * 1000);
  }
}

/** `firstPeriod` finds the matching days or minutes, and `within` the matching times inside each of them. */
function combine(firstPeriod: FirstMatch, within: CachedSearch, periodMs: number): FirstMatch {
  return (from) => {
    const start = Math.floor(from / periodMs) * periodMs;
    const period = firstPeriod(start);
    if (period > start) return period + within.first(0, Infinity);
    const time = within.first(from - start, Infinity);
    // A search that runs over the end of this period finds the first time of the next.
    return time < periodMs ? start + time : firstPeriod(start + periodMs) + time - periodMs;
  };
}

/** Years of one kind have the same calendar. So even decades between two runs take only about 14 searches. */
function firstDate(dates: CachedSearch, from: number): number {
  const firstYear = new Date(from).getUTCFullYear();
  for (let year = firstYear; year <= firstYear + MAX_YEARS; year++) {
    const model = MODEL_YEARS.get(kindOf(year))!;
    const start = Date.UTC(year, 0);
    const shift = start - Date.UTC(model, 0);
    const found = dates.first(Math.max(from, start) - shift, Date.UTC(model + 1, 0) - 1);
    if (found < Infinity) return found + shift;
  }
  return Infinity;
}

function kindOf(year: number): number {
  const start = Date.UTC(year, 0);
  const days = (Date.UTC(year + 1, 0) - start) / DAY_MS;
  return days * 7 + new Date(start).getUTCDay();
}

function searchFor(expression: string, stepMs: number): CachedSearch {
  const key = `${stepMs} ${expression}`;
  let search = searches.get(key);
  if (!search) searches.set(key, (search = new CachedSearch(expression, stepMs)));
  return search;
}

/** One expression in cron-parser. Its start times are multiples of `stepMs`. */
class CachedSearch {
  readonly #firstKey = searchCount++ * MAX_STEPS;
  #fields: CronFieldCollection | undefined;

  constructor(
    private readonly expression: string,
    private readonly stepMs: number,
  ) {}

  /** The first match from `from` to `to`, or `Infinity`. The same `from` must always come with the same `to`. */
  first(from: number, to: number): number {
    const key = this.#firstKey + from / this.stepMs;
    let found = answers.get(key);
    if (found === undefined) answers.set(key, (found = this.#search(from, to)));
    return found;
  }

  #search(from: number, to: number): number {
    const { CronExpression, CronExpressionParser } = loadCronParser();
    const options = { tz: 'UTC', currentDate: from - 1000, endDate: to < Infinity ? to : undefined };
    try {
      const parsed = this.#fields
        ? CronExpression.fieldsToExpression(this.#fields, options)
        : CronExpressionParser.parse(this.expression, options);
      this.#fields = parsed.fields;
      return parsed.next().getTime();
    } catch (error) {
      // cron-parser has no other way to say that there is no match. Its version is pinned.
      if (/time span range|explicit day of month/.test((error as Error).message)) return Infinity;
      throw error;
    }
  }
}
