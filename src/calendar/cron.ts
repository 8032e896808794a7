import { LAST_INSTANT } from './instant';
import type { WallTimes } from './wall-times';
import { DAY_MS, type Zone } from './zone';

/** No clock change is longer than this, or affects times further away. */
const MAX_CHANGE_MS = 2 * DAY_MS;

export interface Cron {
  wallTimes: WallTimes;
  /** Such a cron follows elapsed time: it runs in both copies of a repeated hour, and makes up for no skipped one. */
  everyHour: boolean;
  /** Schedules with the same cron fall due together, and all ask the same question. */
  last: { zone: Zone; after: number; run: number } | undefined;
}

/** The first run strictly after `after`, or `Infinity`. */
export function nextCronRun(cron: Cron, zone: Zone, after: number): number {
  if (cron.last?.after !== after || cron.last.zone !== zone)
    cron.last = { zone, after, run: findRun(cron, zone, after) };
  return cron.last.run;
}

/**
 * We turn wall-clock times into instants ourselves. Around a clock change, cron-parser's answer depends on when it is
 * asked, which would lose or repeat runs.
 */
function findRun(cron: Cron, zone: Zone, after: number): number {
  for (let time = after; ;) {
    const run = nextAtPresentOffset(cron, zone, time);
    if (run > LAST_INSTANT) return Infinity;
    const [change] = zone.transitions(time + 1, Math.min(run, time + MAX_CHANGE_MS));
    if (change) time = change.at - 1;
    else if (run <= time + MAX_CHANGE_MS) return run;
    // The run is far away. Ask again from shortly before it, with the offset that holds then.
    else time = Math.max(time + DAY_MS, run - MAX_CHANGE_MS);
  }
}

/** The next run if the clocks were never to change again. */
function nextAtPresentOffset({ wallTimes, everyHour }: Cron, zone: Zone, time: number): number {
  const offset = zone.offsetAt(time + 1);
  const change = everyHour ? undefined : zone.transitions(time - MAX_CHANGE_MS, time + 1).at(-1);
  if (!change) return wallTimes.after(time + offset) - offset;

  const { at, before } = change;
  // The clocks went back. A time that they show twice runs only the first time.
  if (offset < before) return wallTimes.after(Math.max(time + offset, at + before - 1)) - offset;
  // The clocks went forward. A time that they skipped runs when it would have come without the change.
  const skipped = time + before < at + offset ? wallTimes.after(time + before) : Infinity;
  return Math.min(skipped < at + offset ? skipped - before : Infinity, wallTimes.after(time + offset) - offset);
}
