import { performance } from 'node:perf_hooks';
import { ignore } from '../../base/async';
import { realTime, type Time } from '../../base/time';
import type { InMemoryRuntime } from '../../database/database';
import type { Activities } from './activities';
import type { ManualTimers } from './manual-timers';
import type { Turns } from './turns';

/**
 * Creates an instance's timers and database clock. Without `timers` they use real time, even if a test fakes `Date`.
 */
export function createRuntime(timers: ManualTimers | undefined, turns: Turns, activities: Activities): InMemoryRuntime {
  const date = timers ? (): number => timers.now : (): number => Math.floor(performance.timeOrigin + realTime.now());
  const time: Time = {
    ...realTime,
    ...(timers && {
      isManual: true,
      now: date,
      setTimeout: (callback, ms) => timers.set(callback, ms),
      clearTimeout: (timer) => timers.clear(timer),
    }),
    date,
    pause: () => turns.run(ignore),
    track: (activity, outcome) => activities.track(activity, outcome),
  };
  // A real date is rounded down, and a delay must not be cut short by that.
  const after = (delayMs: number): number => date() + Math.ceil(delayMs) + (delayMs > 0 && !timers ? 1 : 0);
  return { time, clock: { sync: () => Promise.resolve(), forget: ignore, now: date, after } };
}
