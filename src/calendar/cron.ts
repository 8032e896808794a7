import type { CleanCron } from './cron-text';
import { LAST_INSTANT } from './instant';
import { WallTimes } from './wall-times';
import { DAY_MS, type Zone } from './zone';

/** No clock change is longer than this, or affects times further away. */
const REACH_MS = 2 * DAY_MS;

/** A cron expression in a time zone. It turns wall-clock times into instants, by one rule for clock changes. */
export class Cron {
  readonly #walls: WallTimes;

  constructor(
    private readonly clean: CleanCron,
    private readonly zone: Zone,
  ) {
    this.#walls = new WallTimes(clean.expression);
  }

  /** False if the expression names only days that its months do not have. */
  get canRun(): boolean {
    return this.#walls.after(0) < Infinity;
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
    if (!change) return this.#walls.after(time + offset) - offset;

    const { at, before } = change;
    // The clocks went back. The times that they show again have had their run.
    if (offset < before) return this.#walls.after(Math.max(time + offset, at + before - 1)) - offset;
    // They went forward. The times that they skipped run as if they had not.
    const skipped = time + before < at + offset ? this.#walls.after(time + before) : Infinity;
    return Math.min(skipped < at + offset ? skipped - before : Infinity, this.#walls.after(time + offset) - offset);
  }
}
