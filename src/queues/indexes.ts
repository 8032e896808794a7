import type { IndexDescription } from 'mongodb';
import type { TableSpec } from '../tables/table-setup';

const has = (field: string): Pick<IndexDescription, 'partialFilterExpression'> => ({
  partialFilterExpression: { [field]: { $exists: true } },
});

/** A filter on one of these fields finds few jobs, and needs no other index. */
const NARROW: IndexDescription[] = [
  { name: 'tid', key: { tid: 1, _id: 1 }, ...has('tid') },
  { name: 'parent', key: { parentId: 1, _id: 1 }, ...has('parentId') },
];
const BROAD: IndexDescription[] = [
  { name: 'queue', key: { queue: 1, _id: 1 } },
  { name: 'topic', key: { topic: 1, _id: 1 } },
  { name: 'state', key: { state: 1, _id: 1 } },
];
/** They serve users' filters. Every extra index slows job updates, so each is built when its filter is first used. */
export const FILTER_INDEXES = [...NARROW, ...BROAD];

export const JOBS: TableSpec = {
  suffix: 'jobs',
  version: 1,
  indexes: [
    // Finished jobs have no `due`, so they cost a claim nothing.
    { name: 'due', key: { queue: 1, to: 1, due: 1, _id: 1 }, ...has('due') },
    { name: 'key', key: { key: 1, queue: 1 }, unique: true, ...has('key') },
    { name: 'expiry', key: { expiresAt: 1 }, expireAfterSeconds: 0, ...has('expiresAt') },
  ],
  onDemand: [
    [
      { name: 'front', key: { queue: 1, group: 1 }, unique: true, partialFilterExpression: { front: true } },
      { name: 'line', key: { queue: 1, group: 1, behind: 1, _id: 1 }, ...has('behind') },
    ],
    [{ name: 'priority', key: { queue: 1, to: 1, priority: -1, due: 1, _id: 1 }, ...has('due') }],
    // A job keeps its key here when it is cancelled, so one scan cannot miss it.
    [{ name: 'leased', key: { queue: 1, to: 1 }, ...has('lease') }],
    [{ name: 'schedule', key: { 'schedule.key': 1, state: 1 }, ...has('schedule.key') }],
    [{ name: 'finished', key: { queue: 1, state: 1, finishedAt: 1 }, ...has('finishedAt') }],
    [
      {
        name: 'dead',
        key: { cancelled: 1, finishedAt: 1, _id: 1, queue: 1, state: 1 },
        partialFilterExpression: { state: 'dead' },
      },
    ],
    [
      { name: 'blocked', key: { queue: 1, blocked: 1, _id: 1 }, ...has('blocked') },
      { name: 'dependents', key: { dependents: 1, state: 1 }, ...has('dependents') },
    ],
    FILTER_INDEXES,
  ],
};

/** The indexes that serve a query which is made of a user's filter. */
export function indexesFor(query: { _id?: unknown }): IndexDescription[] {
  if ((query._id as { $eq?: string } | undefined)?.$eq !== undefined) return [];
  if ('key' in query || 'dependents' in query) return [];
  const isUsed = ({ key }: IndexDescription): boolean => Object.keys(key)[0]! in query;
  return NARROW.some(isUsed) ? NARROW.filter(isUsed) : BROAD.filter(isUsed);
}
