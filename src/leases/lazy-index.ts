import type { Document, IndexDescription } from 'mongodb';
import { toError } from '../base/errors';
import { indexQuorum } from '../database/database';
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
    if (!toError(error).message.includes('hint provided')) throw error;
  }
  const quorum = indexQuorum(await table.database.server());
  await table.once((collection) => table.database.reply(collection.createIndexes(indexes, quorum), BUILD_DEADLINE_MS));
  return read();
}
