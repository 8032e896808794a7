// A router does not tell its clients of an election, so a reader behind one must see it in the documents.
import type { Attempt } from '../transport';
import { findUnreadOnNewServer, MAX_DISPLACEMENT } from './find-unread';
import { type Row, scanRows } from './scan';
import type { SeenIds } from './seen-ids';

const NEWEST_ROWS = 2 * MAX_DISPLACEMENT;

/** Whether a cursor that has come to this record has skipped documents, as one that opened on another member may. */
export async function hasSkipped(attempt: Attempt, seen: SeenIds, recordId: number): Promise<boolean> {
  const { rows } = await findUnreadOnNewServer(attempt, seen);
  return rows.length > 0 && rows[0]!.recordId < recordId;
}

/** Whether the primary's collection ends as that of a cursor's member does, which is at this record. */
export async function matchesPrimary(attempt: Attempt, seen: SeenIds, recordId: number): Promise<boolean> {
  const rows: Row[] = [];
  await scanRows(attempt, (row) => rows.push(row) < NEWEST_ROWS, NEWEST_ROWS);
  return rows[0]?.recordId === recordId && rows.every(({ id }) => seen.has(id));
}
