// Storing many schedules at the cost of an insert, which is a quarter of an upsert's.
import type { Collection, Document } from 'mongodb';
import { isAnswer, isTransient } from '../database/driver-errors';
import type { CommandOptions } from '../leases/table';
import { withWriteDeadline } from '../leases/write-deadline';
import type { ScheduleDocument, ScheduleTable } from './schedule-document';

/** Fewer are not worth the query for their keys. */
const MIN_COUNT = 8;

export interface Candidate {
  doc: ScheduleDocument;
  /** False if the key was generated, so that no stored schedule has it. */
  mayExist: boolean;
}

/** If the database has been dropped, a router answers an aggregation without running it, and so would store nothing. */
export function canInsert({ database }: ScheduleTable, count: number): boolean {
  return count >= MIN_COUNT && database.hasServer && (database.reached?.kind ?? 'sharded') !== 'sharded';
}

/** Stores the first candidate for each free key, and resolves with those that are surely stored. Others may be too. */
export function insertNew(table: ScheduleTable, candidates: Candidate[]): Promise<Set<Candidate>> {
  return withWriteDeadline(table, async (schedules, options, one) => {
    const keys = candidates.flatMap(({ doc, mayExist }) => (mayExist ? doc._id : []));
    const shape = { ...options, projection: { _id: 1 }, batchSize: keys.length + 1 };
    const found = keys.length === 0 ? [] : await schedules.find({ _id: { $in: keys } }, shape).toArray();
    const taken = new Set(found.map(({ _id }) => _id));
    const fresh = candidates.filter(({ doc }) => !taken.has(doc._id) && taken.add(doc._id));
    try {
      if (fresh.length > 0) await merge(schedules, fresh, options, one);
      return new Set(fresh);
    } catch (error) {
      // Another process may have taken a key meanwhile. Whatever else the server objects to, an upsert finds out too.
      if (isAnswer(error) && !isTransient(error)) return new Set();
      throw error;
    }
  });
}

/** The `insert` command cannot carry a deadline. This pipeline can, and the server runs it as that command. */
async function merge(
  schedules: Collection<ScheduleDocument>,
  fresh: Candidate[],
  options: CommandOptions,
  one: Document,
): Promise<void> {
  // `$facet` makes one document out of none. `$documents` would need MongoDB 5.1.
  const oneDocument = [{ $match: { _id: null } }, { $facet: { none: [{ $limit: 1 }] } }];
  const pipeline = [
    ...oneDocument,
    { $match: { $expr: one } },
    { $project: { doc: { $literal: fresh.map(({ doc }) => doc) } } },
    { $unwind: '$doc' },
    { $replaceWith: '$doc' },
    { $merge: { into: schedules.collectionName, whenMatched: 'fail' } },
  ];
  await schedules.aggregate(pipeline, options).toArray();
}
