import type { Document, IndexDescription } from 'mongodb';
import { toError } from '../base/errors';
import { indexQuorum } from '../database/database';
import { Code, codeOf } from '../database/driver-errors';
import type { Table } from './table';

const BUILD_DEADLINE_MS = 10 * 60_000;

/**
 * Runs a read that hints at one of `indexes`, and makes them if they are missing. So only those who use a feature pay
 * for its indexes, and a dropped one comes back.
 */
export async function withIndexes<Doc extends Document, T>(
  table: Table<Doc>,
  indexes: IndexDescription[],
  read: () => Promise<T>,
): Promise<T> {
  try {
    return await read();
  } catch (error) {
    if (!lacksIndex(error)) throw error;
  }
  const quorum = indexQuorum(await table.database.server());
  await table.once((collection) => table.database.reply(collection.createIndexes(indexes, quorum), BUILD_DEADLINE_MS));
  return read();
}

/** As `withIndexes`, for a read that the index only speeds up. A guest, or a user who may not build it, goes without. */
export async function withOptionalIndex<Doc extends Document, T>(
  table: Table<Doc>,
  indexes: IndexDescription[],
  hint: string,
  read: (options: { hint?: string }) => Promise<T>,
): Promise<T> {
  try {
    return await (table.database.isGuest ? read({ hint }) : withIndexes(table, indexes, () => read({ hint })));
  } catch (error) {
    if (!lacksIndex(error) && codeOf(error) !== Code.Unauthorized) throw error;
    return read({});
  }
}

function lacksIndex(error: unknown): boolean {
  return toError(error).message.includes('hint provided');
}
