import type { Document, IndexDescription } from 'mongodb';
import { withIndexes } from '../../leases/lazy-index';
import type { Table } from '../../leases/table';
import { has, type JobDocument } from '../job-document';

const INDEX: IndexDescription = {
  name: 'priority',
  key: { queue: 1, to: 1, priority: -1, due: 1, _id: 1 },
  ...has('due'),
};

type Ranked = Pick<JobDocument, '_id' | 'priority'>;

export function byPriority(a: Ranked, b: Ranked): number {
  return (b.priority ?? 0) - (a.priority ?? 0);
}

/** The ids of the due jobs that should start first. */
export async function mostUrgent(
  jobs: Table<JobDocument>,
  filter: Document,
  now: Date,
  limit: number,
): Promise<string[]> {
  const read = (priority: Document | null, sort: Document): Promise<Ranked[]> =>
    jobs.readBatch<Ranked>({
      filter: { ...filter, priority, due: { $lte: now } },
      projection: { _id: 1, priority: 1 },
      sort: { ...sort, due: 1, _id: 1 },
      hint: INDEX.name!,
      limit,
    });
  // The usual priority of 0 is not stored, and the index does not sort a missing field between the numbers.
  const both = await withIndexes(jobs, [INDEX], () =>
    Promise.all([read({ $gte: -Infinity }, { priority: -1 }), read(null, {})]),
  );
  return both
    .flat()
    .sort(byPriority)
    .slice(0, limit)
    .map(({ _id }) => _id);
}
