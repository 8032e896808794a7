import { type CronExpression, CronExpressionParser } from 'cron-parser';
import type { CleanCron } from './cron-text';
import { LAST_INSTANT } from './instant';
import { DAY_MS, type Zone } from './zone';

/** No clock change is longer than this, or affects times further away. */
const REACH_MS = 2 * DAY_MS;

/**
 * A cron expression in a time zone. cron-parser's own zone handling loses and doubles runs, so it is asked only for
 * wall-clock times, in UTC, and these are turned into instants here.
 */
export class Cron {
  readonly #expression: CronExpression;
  /** Many schedules share an expression and fall due together. */
  #last = { after: NaN, wall: NaN };

  /** Throws if the expression names a day that no month has. */
  constructor(
    private readonly clean: CleanCron,
    private readonly zone: Zone,
  ) {
    this.#expression = CronExpressionParser.parse(clean.expression, { tz: 'UTC' });
  }

  /** The first run strictly after `after`, or `Infinity`. */
  next(after: number): number {
    for (let time = after; ;) {
      const run = this.#nextAtPresentOffset(time);
      if (run > LAST_INSTANT) return Infinity;
      const [change] = this.zone.transitions(time + 1, Math.min(run, time + REACH_MS));
      if (change) time = change.at - 1;
      else if (run <= time + REACH_MS) return run;
      else time = Math.max(time + DAY_MS, run - REACH_MS);
    }
  }

  /** The next run if the clocks were never to change again. */
  #nextAtPresentOffset(time: number): number {
    const offset = this.zone.offsetAt(time + 1);
    const change = this.clean.everyHour ? undefined : this.zone.transitions(time - REACH_MS, time + 1).at(-1);
    if (!change) return this.#nextWall(time + offset) - offset;

    const { at, before } = change;
    // The clocks went back. The times that they show again have had their run.
    if (offset < before) return this.#nextWall(Math.max(time + offset, at + before - 1)) - offset;
    // They went forward. The times that they skipped run as if they had not.
    const skipped = time + before < at + offset ? this.#nextWall(time + before) : Infinity;
    return Math.min(skipped < at + offset ? skipped - before : Infinity, this.#nextWall(time + offset) - offset);
  }

  #nextWall(wall: number): number {
    const after = Math.floor(wall / 1000) * 1000;
    if (!(after >= this.#last.after && after < this.#last.wall)) {
      this.#expression.reset(new Date(after));
      this.#last = { after, wall: this.#expression.next().getTime() };
    }
    return this.#last.wall;
  }
}
