// Before MongoDB 7, each claim and each ending of a job works out the keys of every index. So the indexes that serve only
// filters are built when such a filter is first used.
import type { IndexDescription } from 'mongodb';
import { settleWithin } from '../base/async';
import { mayBuildOptional } from '../leases/lazy-index';
import type { Table } from '../leases/table';
import { has, type JobDocument } from './job-document';

/** After this the caller reads without the index, and the build goes on. */
const BUILD_WAIT_MS = 5000;

export const STATE_INDEX = 'state';
export const FINISHED_INDEX = 'finished';

/** Only reads that hint at it build it. */
export const FINISHED: IndexDescription = {
  name: FINISHED_INDEX,
  key: { queue: 1, state: 1, finishedAt: 1 },
  ...has('finishedAt'),
};

/** Each of these finds few jobs, and needs no other. */
const NARROW: IndexDescription[] = [
  { name: 'tid', key: { tid: 1, _id: 1 }, ...has('tid') },
  { name: 'parent', key: { parentId: 1, _id: 1 }, ...has('parentId') },
];
const BROAD: IndexDescription[] = [
  { name: 'queue', key: { queue: 1, _id: 1 } },
  { name: 'topic', key: { topic: 1, _id: 1 } },
  { name: STATE_INDEX, key: { state: 1, _id: 1 } },
];
export const LOOKUP_INDEXES = [...NARROW, ...BROAD];

/** The indexes that serve a query which is made of a user's filter. */
export function lookupsFor(query: { _id?: unknown }): IndexDescription[] {
  if ((query._id as { $eq?: string } | undefined)?.$eq !== undefined) return [];
  const isUsed = ({ key }: IndexDescription): boolean => Object.keys(key)[0]! in query;
  return NARROW.some(isUsed) ? NARROW.filter(isUsed) : BROAD.filter(isUsed);
}

/** They only save time, so this never fails. */
export async function buildLookups(jobs: Table<JobDocument>, indexes: IndexDescription[]): Promise<void> {
  if (!mayBuildOptional(jobs)) return;
  const building = jobs.addIndexes(indexes);
  if (building) await settleWithin(building, BUILD_WAIT_MS);
}
