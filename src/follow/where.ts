import type { Document } from 'mongodb';

let hasWarned = false;

/** Returns false, and warns, if the filter uses `$where`. The pipeline that selects inner writes cannot run that. */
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
