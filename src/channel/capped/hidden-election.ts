// mongos does not tell its clients about an election, so a reader behind it must detect one from the documents.
import type { Attempt } from '../transport';
import { findUnreadOnNewServer, MAX_DISPLACEMENT } from './find-unread';
import { type Row, scanRows } from './scan';
import type { SeenIds } from './seen-ids';

const NEWEST_ROWS = 2 * MAX_DISPLACEMENT;

/** Whether a cursor at this record has skipped unread documents. That happens if it opened on another member. */
export async function hasSkipped(attempt: Attempt, seen: SeenIds, recordId: number): Promise<boolean> {
  const { rows } = await findUnreadOnNewServer(attempt, seen);
  return rows.length > 0 && rows[0]!.recordId < recordId;
}

/** Whether the primary's newest documents are the ones that the cursor, now at this record, has read. */
export async function matchesPrimary(attempt: Attempt, seen: SeenIds, recordId: number): Promise<boolean> {
  const rows: Row[] = [];
  await scanRows(attempt, (row) => rows.push(row) < NEWEST_ROWS, NEWEST_ROWS);
  return rows[0]?.recordId === recordId && rows.every(({ id }) => seen.has(id));
}
