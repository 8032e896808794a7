import { DAY_MS } from './zone';

/** The calendar repeats after 400 years, so what has not matched by then never will. */
const MAX_MONTHS = 400 * 12;

type DayTest = (day: number, weekday: number, lastDay: number) => boolean;

/** The times on a wall clock that a clean cron expression matches, written as if they were UTC. */
export class WallTimes {
  readonly #seconds: number[];
  readonly #minutes: number[];
  readonly #hours: number[];
  readonly #months: Set<number>;
  readonly #isDay: DayTest;

  constructor(expression: string) {
    const [second, minute, hour, day, month, weekday] = expression.split(' ') as [
      string,
      string,
      string,
      string,
      string,
      string,
    ];
    this.#seconds = valuesOf(second, 0, 60);
    this.#minutes = valuesOf(minute, 0, 60);
    this.#hours = valuesOf(hour, 0, 24);
    this.#months = new Set(valuesOf(month, 1, 12));
    // When both day fields are restricted, either one matching is enough.
    const tests = [
      ...(day === '*' ? [] : day.split(',').map(dayTest)),
      ...(weekday === '*' ? [] : weekday.split(',').map(weekdayTest)),
    ];
    this.#isDay = tests.length === 0 ? (): boolean => true : (...date): boolean => tests.some((test) => test(...date));
  }

  /** The first one strictly after `wall`, or `Infinity`. */
  after(wall: number): number {
    const from = (Math.floor(wall / 1000) + 1) * 1000;
    const date = new Date(from);
    const [year, firstMonth] = [date.getUTCFullYear(), date.getUTCMonth()];
    for (let month = firstMonth; month <= firstMonth + MAX_MONTHS; month++) {
      if (!this.#months.has((month % 12) + 1)) continue;
      const start = Date.UTC(year, month, 1);
      const lastDay = (Date.UTC(year, month + 1, 1) - start) / DAY_MS;
      const firstWeekday = new Date(start).getUTCDay();
      for (let day = month === firstMonth ? date.getUTCDate() : 1; day <= lastDay; day++) {
        if (!this.#isDay(day, (firstWeekday + day - 1) % 7, lastDay)) continue;
        const midnight = start + (day - 1) * DAY_MS;
        const second = this.#secondFrom(Math.max(0, from - midnight) / 1000);
        if (second !== undefined) return midnight + second * 1000;
      }
    }
    return Infinity;
  }

  /** The first matching second of a day that is not before `earliest`. */
  #secondFrom(earliest: number): number | undefined {
    for (const hour of this.#hours) {
      if ((hour + 1) * 3600 <= earliest) continue;
      for (const minute of this.#minutes) {
        const start = hour * 3600 + minute * 60;
        const second = start + 60 <= earliest ? undefined : this.#seconds.find((each) => start + each >= earliest);
        if (second !== undefined) return start + second;
      }
    }
    return undefined;
  }
}

function valuesOf(field: string, first: number, count: number): number[] {
  return field === '*' ? Array.from({ length: count }, (_, index) => first + index) : field.split(',').map(Number);
}

function dayTest(item: string): DayTest {
  const wanted = Number(item);
  return item === 'L' ? (day, _, lastDay): boolean => day === lastDay : (day): boolean => day === wanted;
}

/** `5` is every Friday, `5L` the last of a month and `5#2` the second. */
function weekdayTest(item: string): DayTest {
  const wanted = Number(item[0]);
  if (item[1] === 'L') return (day, weekday, lastDay) => weekday === wanted && day + 7 > lastDay;
  if (item[1] === '#') return (day, weekday) => weekday === wanted && Math.ceil(day / 7) === Number(item[2]);
  return (_, weekday) => weekday === wanted;
}
