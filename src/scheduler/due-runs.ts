import { isRecurring, jittered, runAfter } from '../calendar/timing';
import type { ScheduleDocument, SchedulesMeta } from './schedule-document';

/** The most occurrences that one claim publishes, and the most missed ones that `misfire: 'all'` makes up. */
const MAX_RUNS = 1000;

export interface DueRuns {
  /** The occurrences to publish, oldest first. */
  runs: number[];
  firstMissed: number | undefined;
  /** The occurrence after them, or `Infinity` if the schedule has ended. */
  next: number;
}

export type PauseTimes = Pick<SchedulesMeta, 'pausedAt' | 'resumedAt'>;
type Timed = Pick<ScheduleDocument, '_id' | 'timing' | 'misfire' | 'next' | 'remaining' | 'progress'>;

/**
 * What a claimed schedule has to publish at `now`. It starts from the stored occurrence and never from the clock, so a
 * process that takes over after a crash arrives at the same keys.
 */
export function findDueRuns(doc: Timed, now: number, thresholdMs: number, pause: PauseTimes = {}): DueRuns {
  const { timing, misfire = 'once', remaining = Infinity } = doc;
  let next = doc.next.getTime();
  if (!isRecurring(timing)) return { runs: [next], firstMissed: undefined, next: Infinity };

  const pausedAt = pause.pausedAt?.getTime() ?? Infinity;
  const resumedAt = pause.resumedAt?.getTime() ?? -Infinity;
  const missedBefore = now - thresholdMs;
  const makeUp = { skip: 0, once: 1, all: MAX_RUNS }[misfire];
  // An occurrence that was interrupted half-way is finished, however late that is.
  const begun = doc.progress?.run.getTime() ?? -Infinity;
  const skipPast = (time: number): number => Math.min(runAfter(timing, next, time), begun > next ? begun : Infinity);
  const runs: number[] = [];
  let firstMissed: number | undefined;
  let onTime = 0;
  while (next < Infinity && runs.length < remaining && onTime < MAX_RUNS) {
    const start = jittered(timing, doc._id, next);
    if (start > now) break;
    if (next !== begun && next > pausedAt && next <= resumedAt) {
      next = skipPast(resumedAt);
      continue;
    }
    if (start >= missedBefore || next === begun) {
      onTime++;
    } else {
      firstMissed ??= next;
      if (runs.length >= makeUp) {
        next = skipPast(Math.max(next, Math.floor(missedBefore - (timing.jitterMs ?? 0)) - 1));
        continue;
      }
    }
    runs.push(next);
    next = runAfter(timing, next, next);
  }
  return { runs, firstMissed, next: runs.length < remaining ? next : Infinity };
}
