import { JOBS } from '../queues/indexes';
import type { JobDocument } from '../queues/job-document';
import { IN_LINE } from '../queues/store';
import { UNFINISHED } from '../queues/transitions';
import type { JobRecord } from '../queues/types';
import { type AnyPubSub, BOUNDED, readStorage, type Storage } from './storage';
import { count, some } from './text';

const MAX_COUNTED = 100;

export interface Wait {
  /** A sentence without ids. */
  reason: string;
  /** The ids of the jobs that it waits for, up to 100. */
  jobs: string[];
}

/** By id: why jobs are waiting, other than for a worker or for their time. Jobs that have no such reason cost no read. */
export async function waitsOf(pubsub: AnyPubSub, jobs: JobRecord[]): Promise<Map<string, Wait>> {
  const blocked = jobs.filter((job) => job.blocked);
  const grouped = jobs.filter((job) => job.state === 'waiting' && job.group !== undefined && !job.blocked);
  if (grouped.length + blocked.length === 0) return new Map();
  return readStorage(pubsub, async (storage, now) => {
    const waits = grouped.length > 0 ? await waitsInGroups(storage, grouped, now) : new Map<string, Wait>();
    for (const { id } of blocked) waits.set(id, await waitForDependencies(storage, id));
    return waits;
  });
}

async function waitForDependencies(storage: Storage, id: string): Promise<Wait> {
  const unfinished = await storage
    .beside<{ _id: string }>(JOBS.suffix)
    .find({ dependents: id, state: UNFINISHED }, { projection: { _id: 1 }, limit: MAX_COUNTED, ...BOUNDED })
    .toArray();
  const reason =
    unfinished.length > 0
      ? `Waits for ${amountOf(unfinished.length)} that it depends on.`
      : 'The jobs that it depends on have ended, and it waits for a worker to notice.';
  return { reason, jobs: unfinished.map(({ _id }) => _id) };
}

function amountOf(jobs: number): string {
  return `${jobs === MAX_COUNTED ? 'at least ' : ''}${count(jobs, 'job')}`;
}

async function waitsInGroups(storage: Storage, jobs: JobRecord[], now: number): Promise<Map<string, Wait>> {
  const filter = {
    front: true,
    queue: { $in: [...new Set(jobs.map(({ queue }) => queue))] },
    group: { $in: [...new Set(jobs.map(({ group }) => group!))] },
  } as const;
  const found = await storage
    .beside<JobDocument>(JOBS.suffix)
    .find(filter, { projection: { queue: 1, group: 1 }, ...BOUNDED })
    .toArray();
  const fronts = new Map(found.map(({ _id, queue, group }) => [JSON.stringify([queue, group]), _id]));
  const waits = new Map<string, Wait>();
  for (const { id, queue, group = '', runAt, attempts } of jobs) {
    const front = fronts.get(JSON.stringify([queue, group]));
    if (front === undefined) continue;
    if (front !== id) waits.set(id, { reason: `Waits for its turn in the group ${some([group])}.`, jobs: [front] });
    if (front !== id || runAt.getTime() <= now) continue;
    const behind = await countBehind(storage, queue, group, now, MAX_COUNTED);
    const reason = `Waits for its ${attempts > 0 ? 'retry' : 'time'}, and blocks ${amountOf(behind)} of the group ${some([group])}.`;
    if (behind > 0) waits.set(id, { reason, jobs: [] });
  }
  return waits;
}

/** The jobs of a group that have been due since `since`, and may not start until the one in front has ended. */
export function countBehind(
  storage: Storage,
  queue: string,
  group: string,
  since: number,
  limit: number,
): Promise<number> {
  const filter = { queue, group, behind: { ...IN_LINE.behind, $lte: since } };
  return storage.beside<JobDocument>(JOBS.suffix).countDocuments(filter, { limit, ...BOUNDED });
}
