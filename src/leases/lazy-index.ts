import type { Document, IndexDescription } from 'mongodb';
import { toError } from '../base/errors';
import { Code, codeOf } from '../database/driver-errors';
import { isAnyTransactionOpen } from './after-transaction';
import type { Table } from './table';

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
  await table.buildIndexes(indexes);
  return read();
}

/**
 * Whether an index that only saves time may be built now. A build waits for open transactions and holds up all reads
 * meanwhile, so one that awaits our caller would never end.
 */
export function mayBuildOptional<Doc extends Document>(table: Table<Doc>): boolean {
  return !table.database.isGuest && !isAnyTransactionOpen();
}

/** As `withIndexes`, for a read that the index only speeds up. It goes without one that may not be built. */
export async function withOptionalIndex<Doc extends Document, T>(
  table: Table<Doc>,
  indexes: IndexDescription[],
  hint: string,
  read: (options: { hint?: string }) => Promise<T>,
): Promise<T> {
  try {
    return await (mayBuildOptional(table) ? withIndexes(table, indexes, () => read({ hint })) : read({ hint }));
  } catch (error) {
    if (!lacksIndex(error) && codeOf(error) !== Code.Unauthorized) throw error;
    return read({});
  }
}

function lacksIndex(error: unknown): boolean {
  return toError(error).message.includes('hint provided');
}
