import { isRecurring } from '../calendar/timing';
import type { Scheduler } from '../scheduler/scheduler';
import { type AnyPubSub, isSchedulerPaused } from './storage';

export type ScheduleAction = 'pause' | 'resume' | 'trigger' | 'cancel';

export interface Outcome {
  /** With `caveat` the call took effect, but its caller will not get what that usually brings. */
  kind: 'done' | 'caveat' | 'refused' | 'missing';
  /** Whole sentences about "the schedule". */
  message: string;
}

interface Parts {
  pubsub: AnyPubSub;
  scheduler: Scheduler;
}

const done = (message: string): Outcome => ({ kind: 'done', message });
const caveat = (message: string): Outcome => ({ kind: 'caveat', message });
const refused = (message: string): Outcome => ({ kind: 'refused', message });
const MISSING: Outcome = { kind: 'missing', message: 'There is no such schedule. It has finished, or was cancelled.' };

/** Acts on a schedule, and says what has come of it. */
export function changeSchedule(parts: Parts, action: ScheduleAction, key: string): Promise<Outcome> {
  return { pause, resume, trigger, cancel }[action](parts, key);
}

async function pause({ scheduler }: Parts, key: string): Promise<Outcome> {
  if (await scheduler.pause(key)) return done('The schedule is paused.');
  if (!(await scheduler.get(key))) return MISSING;
  return refused('The schedule was not paused: it has failed. It does not run until it is resumed.');
}

async function resume({ pubsub, scheduler }: Parts, key: string): Promise<Outcome> {
  const before = await scheduler.get(key);
  if (!before || !(await scheduler.resume(key))) return MISSING;
  const [after, isAllPaused] = await Promise.all([scheduler.get(key), isSchedulerPaused(pubsub)]);
  if (!after) {
    // One that was due may have had its last run already.
    const hasEnded = isRecurring(before) && before.endAt !== undefined && before.status === 'paused';
    return hasEnded
      ? caveat('The schedule has no run left before its end, so it has finished and is removed.')
      : done('The schedule was resumed, and has finished since.');
  }
  if (after.status === 'failed') return caveat(`The schedule was resumed, and has failed again. ${after.error ?? ''}`);
  if (isAllPaused) return caveat('The schedule is active, but does not run while all schedules are paused.');
  return done(before.status === 'active' ? 'The schedule was active already.' : 'The schedule is active.');
}

async function trigger({ scheduler }: Parts, key: string): Promise<Outcome> {
  if (await scheduler.trigger(key)) return done('The schedule has published.');
  const left = await scheduler.get(key);
  if (!left) return MISSING;
  const reason = isRecurring(left)
    ? 'Its definition was changed meanwhile.'
    : (left.error ?? 'Its write has failed, or another process is publishing it.');
  return refused(`The schedule has not run. ${reason}`);
}

async function cancel({ scheduler }: Parts, key: string): Promise<Outcome> {
  if (await scheduler.cancel(key)) return done('The schedule is cancelled.');
  if (await scheduler.get(key)) return refused('The schedule was not cancelled: its only run has begun.');
  return { kind: 'missing', message: 'Nothing was cancelled. The schedule has run, or was cancelled before.' };
}
