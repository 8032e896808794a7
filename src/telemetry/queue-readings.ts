import type { Table } from '../tables/table';
import type { JobDocument } from '../queues/job-document';
import type { Feature, SettingsStore } from '../queues/settings';
import { BEHIND_IN_GROUP, BLOCKED, CLAIMABLE, countJobs, countRunning, DEAD } from './job-counts';

export interface QueueReading {
  waiting: number;
  running: number;
  stalled: number;
  dead: number;
  /** 0 if no job is due. */
  oldestDueSeconds: number;
  isPaused: boolean;
  isCapped: boolean;
}

export const EMPTY_QUEUE: Readonly<QueueReading> = {
  ...{ waiting: 0, running: 0, stalled: 0, dead: 0 },
  ...{ oldestDueSeconds: 0, isPaused: false, isCapped: false },
};

/** By queue, for those that have a job which is not done, or are paused. */
export async function readQueues(
  jobs: Table<JobDocument>,
  store: SettingsStore,
  maxCount: number,
): Promise<Map<string, QueueReading>> {
  const [settings] = await Promise.all([store.readAll(), jobs.ready()]);
  const now = jobs.database.clock.after(1);
  const uses = (feature: Feature): boolean => [...settings.values()].some((each) => each[feature]);
  const [claimable, behind, blocked, dead, running] = await Promise.all([
    countJobs(jobs, CLAIMABLE, maxCount),
    uses('grouped') ? countJobs(jobs, BEHIND_IN_GROUP, maxCount) : [],
    uses('linked') ? countJobs(jobs, BLOCKED, maxCount) : [],
    countJobs(jobs, DEAD, maxCount),
    countRunning(jobs, new Date(now)),
  ]);

  const readings = new Map<string, QueueReading>();
  const of = (queue: string): QueueReading =>
    readings.get(queue) ?? readings.set(queue, { ...EMPTY_QUEUE }).get(queue)!;
  for (const [queue, { paused }] of settings) if (paused) of(queue).isPaused = true;
  for (const [queue, { count, isCapped, oldest }] of [...claimable, ...behind, ...blocked]) {
    const reading = of(queue);
    reading.waiting += count;
    reading.isCapped ||= isCapped;
    reading.oldestDueSeconds = Math.max(reading.oldestDueSeconds, (now - Number(oldest ?? now)) / 1000);
  }
  for (const { _id: queue, count, stalled } of running)
    Object.assign(of(queue), { running: count, stalled, waiting: Math.max(0, of(queue).waiting - count) });
  for (const [queue, { count, isCapped }] of dead)
    Object.assign(of(queue), { dead: count, isCapped: isCapped || of(queue).isCapped });
  return readings;
}
