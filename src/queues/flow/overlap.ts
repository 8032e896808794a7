import type { IndexDescription } from 'mongodb';
import type { Occurrence } from '../../channel/format';
import { withIndexes } from '../../leases/lazy-index';
import type { Table } from '../../leases/table';
import { has, type JobDocument } from '../job-document';
import type { JobStore } from '../job-store';
import { UNFINISHED } from './cancellation';

const INDEX: IndexDescription = { name: 'schedule', key: { 'schedule.key': 1, state: 1 }, ...has('schedule.key') };

export type Overlap = 'skip' | 'queue' | 'replace';

/** An occurrence that has unfinished jobs in a queue. */
interface Open {
  _id: { queue: string; scheduledFor: Date };
  attempts: number;
}

export interface Newcomer extends Occurrence {
  overlap: Overlap;
  /** Whether a crash may have left some of its jobs stored. */
  mayRepeat: boolean;
}

/** Deals with the unfinished jobs of a schedule's other occurrences. Resolves with the queues that get no job of this one. */
export async function makeWay(jobs: Table<JobDocument>, store: JobStore, newcomer: Newcomer): Promise<Set<string>> {
  const { key, scheduledFor, overlap, mayRepeat } = newcomer;
  const $match = { 'schedule.key': key, state: UNFINISHED };
  const $group = { _id: { queue: '$queue', scheduledFor: '$schedule.scheduledFor' }, attempts: { $max: '$attempts' } };
  const open = await withIndexes(jobs, [INDEX], () =>
    jobs.retry((collection) => collection.aggregate<Open>([{ $match }, { $group }], { hint: INDEX.name! }).toArray()),
  );
  const isOwn = ({ _id }: Open): boolean => mayRepeat && _id.scheduledFor.getTime() === scheduledFor.getTime();
  if (overlap === 'replace') {
    // A process that wakes from a stall must not cancel a later occurrence.
    const earlier = { 'schedule.scheduledFor': mayRepeat ? { $lt: scheduledFor } : { $lte: scheduledFor } };
    if (!open.every(isOwn)) await store.cancelWhere({ ...$match, ...earlier });
    return new Set();
  }
  const busy = new Set(open.filter(({ attempts }) => overlap === 'skip' || attempts === 0).map(({ _id }) => _id.queue));
  for (const { _id } of open.filter(isOwn)) busy.delete(_id.queue);
  return busy;
}
