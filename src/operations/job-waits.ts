import { JOBS } from '../queues/indexes';
import type { JobDocument } from '../queues/job-document';
import { IN_LINE } from '../queues/store';
import type { JobRecord } from '../queues/types';
import { type AnyPubSub, BOUNDED, readStorage, type Storage } from './storage';
import { count, some } from './text';

const MAX_COUNTED = 1000;

export interface Wait {
  /** A sentence without ids. */
  reason: string;
  /** The ids of the jobs that it waits for. */
  jobs: string[];
}

/** By id: why jobs are waiting, other than for a worker or for their time. Jobs that have no such reason cost no read. */
export async function waitsOf(pubsub: AnyPubSub, jobs: JobRecord[]): Promise<Map<string, Wait>> {
  const grouped = jobs.filter(({ state, group }) => state === 'waiting' && group !== undefined);
  if (grouped.length === 0) return new Map();
  return readStorage(pubsub, (storage, now) => waitsInGroups(storage, grouped, now));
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
    const amount = `${behind === MAX_COUNTED ? 'at least ' : ''}${count(behind, 'job')}`;
    const reason = `Waits for its ${attempts > 0 ? 'retry' : 'time'}, and blocks ${amount} of the group ${some([group])}.`;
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
