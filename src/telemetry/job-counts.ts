// Counts jobs within a budget of index keys. `queues.stats()` is exact, and reads a key for every job that is stored.
import type { Document } from 'mongodb';
import { Semaphore } from '../base/semaphore';
import type { Table } from '../tables/table';
import type { JobDocument } from '../queues/job-document';
import { ANY_DATE, ANY_TEXT, IN_LINE } from '../queues/store';

/** The keys of one step through an index. A queue with fewer is counted by that step. */
const PAGE = 100;
const READS_AT_ONCE = 4;

type Jobs = Table<JobDocument>;

export interface JobCount {
  count: number;
  /** Whether the budget ran out, so that there may be more. */
  isCapped: boolean;
  /** The earliest due time among those counted. */
  oldest?: Date | number | null;
}

/** Jobs that an index which starts with `queue` finds by its keys alone. */
export interface JobRange {
  hint: string;
  match: Document;
  /** The field that holds their due time. */
  due?: string;
}

/** Running jobs too, which are due when their lease ends. */
export const CLAIMABLE: JobRange = { hint: 'due', match: { due: ANY_DATE }, due: '$due' };
export const BEHIND_IN_GROUP: JobRange = { hint: 'line', match: IN_LINE, due: '$behind' };
export const BLOCKED: JobRange = { hint: 'blocked', match: { blocked: ANY_TEXT } };
export const DEAD: JobRange = { hint: 'finished', match: { state: 'dead', finishedAt: ANY_DATE } };

/** By queue. The queues with more than a page of jobs share `maxCount` equally. */
export async function countJobs(jobs: Jobs, range: JobRange, maxCount: number): Promise<Map<string, JobCount>> {
  const counts = new Map<string, JobCount>();
  const long: string[] = [];
  for (let from: Document | undefined = ANY_TEXT; from;) {
    const groups = await countFirst(jobs, range, { queue: from }, PAGE);
    // A full page may have ended within its last queue.
    const cut = groups.reduce((sum, { count }) => sum + count, 0) === PAGE ? groups.pop() : undefined;
    for (const { _id, ...counted } of groups) counts.set(_id, { ...counted, isCapped: false });
    if (cut && groups.length === 0) long.push(cut._id);
    from = cut && (groups.length === 0 ? { $gt: cut._id } : { $gte: cut._id });
  }

  const share = Math.max(PAGE, Math.floor(maxCount / long.length));
  const slots = new Semaphore(READS_AT_ONCE);
  const countLong = async (queue: string): Promise<void> => {
    const [group] = await countFirst(jobs, range, { queue }, share + 1);
    if (!group) return;
    const isCapped = group.count > share;
    const oldest = isCapped && range === CLAIMABLE ? await earliestDue(jobs, queue) : group.oldest;
    counts.set(queue, { count: Math.min(group.count, share), isCapped, oldest });
  };
  await Promise.all(long.map((queue) => slots.use(() => countLong(queue))));
  return counts;
}

/** It reads the documents, but there are only as many as workers hold. */
export function countRunning(jobs: Jobs, now: Date): Promise<{ _id: string; count: number; stalled: number }[]> {
  const stalled = { $sum: { $cond: [{ $lte: ['$due', now] }, 1, 0] } };
  return aggregate(jobs, 'leased', [
    { $match: { queue: ANY_TEXT, lease: { $exists: true }, state: 'running' } },
    { $group: { _id: '$queue', count: { $sum: 1 }, stalled } },
  ]);
}

type Group = Omit<JobCount, 'isCapped'> & { _id: string };

function countFirst(jobs: Jobs, { hint, match, due }: JobRange, where: Document, limit: number): Promise<Group[]> {
  return aggregate(jobs, hint, [
    { $match: { ...where, ...match } },
    { $sort: { queue: 1 } },
    { $limit: limit },
    { $group: { _id: '$queue', count: { $sum: 1 }, ...(due && { oldest: { $min: due } }) } },
    { $sort: { _id: 1 } },
  ]);
}

/** The index orders a queue's jobs by addressee first, so this takes the first key of each, for a page of addressees. */
async function earliestDue(jobs: Jobs, queue: string): Promise<number> {
  let earliest = Infinity;
  let to: Document = ANY_TEXT;
  for (let step = 0; step < PAGE; step++) {
    const [first] = await aggregate<Pick<JobDocument, 'to' | 'due'>>(jobs, CLAIMABLE.hint, [
      { $match: { queue, to, due: ANY_DATE } },
      { $sort: { to: 1, due: 1 } },
      { $limit: 1 },
      { $project: { _id: 0, to: 1, due: 1 } },
    ]);
    if (!first) break;
    earliest = Math.min(earliest, Number(first.due));
    to = { $gt: first.to };
  }
  return earliest;
}

function aggregate<T extends Document>(jobs: Jobs, hint: string, pipeline: Document[]): Promise<T[]> {
  return jobs.scan<T>(pipeline, { hint });
}
