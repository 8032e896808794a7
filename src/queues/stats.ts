import type { Collection, Document } from 'mongodb';
import type { JobDocument } from './job-document';
import type { JobState, QueueStats, Spread } from './types';

const RATE_WINDOW_MS = 60_000;

interface Group extends Record<`${'wait' | 'run'}${'Min' | 'Avg' | 'Max'}`, number> {
  _id: { queue: string; state: JobState };
  count: number;
  recent: number;
  oldestDue: Date | null;
  last: { finishedAt?: Date; id: string; topic: string };
}

/** One pass over the kept jobs. `queues` are listed even if they have none. */
export async function queueStats(
  jobs: Collection<JobDocument>,
  queues: string[],
  now: number,
): Promise<Record<string, QueueStats>> {
  const $group = {
    _id: { queue: '$queue', state: '$state' },
    count: { $sum: 1 },
    recent: { $sum: { $cond: [{ $gte: ['$finishedAt', new Date(now - RATE_WINDOW_MS)] }, 1, 0] } },
    oldestDue: { $min: '$due' },
    last: { $max: { finishedAt: '$finishedAt', id: '$_id', topic: '$topic' } },
    ...spreadOf('wait', { $max: ['$runAt', '$createdAt'] }, '$startedAt'),
    ...spreadOf('run', '$startedAt', '$finishedAt'),
  };
  const stats = new Map(queues.map((queue) => [queue, emptyStats()]));
  for (const group of await jobs.aggregate<Group>([{ $group }]).toArray()) {
    const { queue, state } = group._id;
    const each = stats.get(queue) ?? emptyStats();
    stats.set(queue, each);
    each[state] = group.count;
    const age = group.oldestDue ? now - group.oldestDue.getTime() : -1;
    if (age >= 0) each.oldestDueAgeMs = Math.max(age, each.oldestDueAgeMs ?? 0);
    const { finishedAt, id, topic } = group.last;
    if (finishedAt && !(each.lastJob && each.lastJob.finishedAt > finishedAt))
      each.lastJob = { id, topic, state, finishedAt };
    if (state !== 'done') continue;
    const spread = (name: 'wait' | 'run'): Spread => ({
      min: group[`${name}Min`],
      mean: group[`${name}Avg`],
      max: group[`${name}Max`],
    });
    Object.assign(each, {
      waitMs: spread('wait'),
      runMs: spread('run'),
      jobsPerSecond: (group.recent * 1000) / RATE_WINDOW_MS,
    });
  }
  return Object.fromEntries(stats);
}

function spreadOf(name: string, from: unknown, to: string): Document {
  const span = { $max: [0, { $subtract: [to, from] }] };
  return { [`${name}Min`]: { $min: span }, [`${name}Avg`]: { $avg: span }, [`${name}Max`]: { $max: span } };
}

function emptyStats(): QueueStats {
  return {
    waiting: 0,
    running: 0,
    done: 0,
    dead: 0,
    oldestDueAgeMs: null,
    waitMs: null,
    runMs: null,
    jobsPerSecond: 0,
    lastJob: null,
  };
}
