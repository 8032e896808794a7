import type { Document } from 'mongodb';

let hasWarned = false;

/** The writes inside an oplog entry are selected by a pipeline, in which the server refuses `$where`. Warns if so. */
export function reachesInnerWrites(filter: Document): boolean {
  if (!hasWhere(filter)) return true;
  if (!hasWarned) {
    hasWarned = true;
    process.emitWarning(
      'A filter with $where is matched against whole oplog entries, so it misses the writes inside an applyOps entry, ' +
        'such as those of a transaction. Use $expr.',
      'MongodbEventsWarning',
    );
  }
  return false;
}

function hasWhere(filter: Document | null): boolean {
  const branches = [filter?.$and, filter?.$or, filter?.$nor].filter(Array.isArray).flat() as Document[];
  return filter?.$where !== undefined || branches.some(hasWhere);
}
