import { isRecurring } from '../calendar/timing';
import type { Scheduler } from '../scheduler/scheduler';
import { internalsOf, type TriggerReport } from '../scheduler/internals';
import type { Schedule } from '../scheduler/types';
import { nextRuns } from './next-runs';
import { type AnyPubSub, readStorage } from './storage';
import { count, some } from './text';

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
  const [after, isAllPaused] = await Promise.all([scheduler.get(key), scheduler.isPaused()]);
  if (!after) {
    const now = await readStorage(pubsub, async (_, time) => time);
    // Otherwise it was due, and has had its last run already.
    const hasEnded = before.status === 'paused' && before.endAt !== undefined && nextRuns(before, now).length === 0;
    return hasEnded
      ? caveat('The schedule has no run left before its end, so it has finished and is removed.')
      : done('The schedule was resumed, and has finished since.');
  }
  if (after.status === 'failed') return caveat(`The schedule was resumed, and has failed again. ${after.error ?? ''}`);
  if (isAllPaused) return caveat('The schedule is active, but does not run while all schedules are paused.');
  return done(before.status === 'active' ? 'The schedule was active already.' : 'The schedule is active.');
}

async function trigger({ scheduler }: Parts, key: string): Promise<Outcome> {
  const before = await scheduler.get(key);
  const report = before && (await internalsOf(scheduler).triggerWithReport(key));
  if (report) return outcomeOf(before, report);
  const left = await scheduler.get(key);
  if (!left) return MISSING;
  const reason = isRecurring(left)
    ? 'Its definition was changed meanwhile.'
    : (left.error ?? 'Its write has failed, or another process is publishing it.');
  return refused(`The schedule has not run. ${reason}`);
}

function outcomeOf(schedule: Schedule, { sent, skippedQueues }: TriggerReport): Outcome {
  const { topic, deliverTo, source, overlap } = schedule;
  const usedUp = isRecurring(schedule) ? '' : ' That was its only run, so it is removed.';
  if (skippedQueues.length > 0) {
    const made = sent === 0 ? 'made no job' : `made ${count(sent, 'job')}, but none`;
    const reason = `overlap is '${overlap}', and an earlier job there has not ${overlap === 'queue' ? 'started' : 'ended'}`;
    return caveat(`The schedule has ${made} in ${some(skippedQueues)}: ${reason}.${usedUp}`);
  }
  if (sent > 0)
    return done(
      deliverTo === 'queues' ? `The schedule has made ${count(sent, 'job')}.` : 'The schedule has published.',
    );
  if (deliverTo !== 'queues')
    return caveat(`The schedule has published nothing: its source matches no document.${usedUp}`);
  const orElse = source?.perDocument ? ', or its source matches no document' : '';
  return caveat(`The schedule has made no job: no queue is bound to ${some([topic])}${orElse}.${usedUp}`);
}

async function cancel({ scheduler }: Parts, key: string): Promise<Outcome> {
  if (await scheduler.cancel(key)) return done('The schedule is cancelled.');
  if (await scheduler.get(key)) return refused('The schedule was not cancelled: its only run has begun.');
  return { kind: 'missing', message: 'Nothing was cancelled. The schedule has run, or was cancelled before.' };
}
