import { previewRuns } from '../calendar/preview-runs';
import { isRecurring } from '../calendar/timing';
import type { Schedule } from '../scheduler/types';

/** The next runs of a stored schedule, up to its end or its limit. For a paused one, those after a resume at `now`. */
export function nextRuns(schedule: Schedule, now: number, count = 5): number[] {
  const { cron, everyMs, timezone, startAt, endAt, nextRunAt, status, remaining = Infinity } = schedule;
  const next = nextRunAt.getTime();
  if (!isRecurring(schedule)) return [next];
  const timing =
    cron === undefined ? { everyMs, startAt: startAt ?? nextRunAt } : { cron, timezone, startAt, key: schedule.key };
  const runs = status === 'paused' && next < now ? [] : [next];
  try {
    runs.push(...previewRuns({ ...timing, endAt }, { from: Math.max(next, now), count }).map(Number));
  } catch {
    // A stored timing that a new schedule may not have. The run that is known is still shown.
  }
  return runs.slice(0, Math.max(1, Math.min(count, remaining)));
}
