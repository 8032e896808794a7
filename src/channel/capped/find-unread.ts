import { type Attempt, isStored } from '../transport';
import { type Row, scanRows } from './scan';
import type { SeenIds } from './seen-ids';

/** The most unread documents that are fetched by id. The tailable cursor reads any later ones. */
const MAX_UNREAD = 2048;

/** How far a document's index in natural order may differ between two members. The most that was measured is 5. */
export const MAX_DISPLACEMENT = 8;

/** The result of comparing a reader's position with what the server holds now. */
export interface Unread {
  /** Whether unread documents may be gone. */
  gap: boolean;
  /** The oldest unread documents, in order. */
  rows: Row[];
  /** The document after which tailing starts, once `rows` are read. Without it, tailing starts at the oldest. */
  anchor?: Row | undefined;
  /** How many documents follow the anchor. */
  distance: number;
  rolledBack: string[];
  /** Whether none of the remembered documents is stored. */
  forgotten?: boolean;
}

const LOST: Unread = { gap: true, rows: [], distance: 0, rolledBack: [] };

/** Without an election, the unread documents are simply those after the reader's last one. */
export async function findUnreadOnSameServer(
  attempt: Attempt,
  seen: SeenIds,
  last: Row['_id'],
  lastId: string,
): Promise<Unread> {
  if (!(await isStored(attempt, last))) return LOST;
  const collector = new UnreadCollector();
  const exhausted = await scanRows(attempt, (row) => {
    collector.add(row, !seen.has(row.id));
    return row.id !== lastId;
  });
  return exhausted ? LOST : { ...collector.result(), gap: false, rolledBack: [] };
}

/**
 * After an election, the new primary may have stored concurrent inserts in another order. It may also lack the newest
 * ones, which their writers then store again later. So this compares all remembered ids, not only the last.
 */
export async function findUnreadOnNewServer(attempt: Attempt, seen: SeenIds): Promise<Unread> {
  const oldestIds = seen.oldestIds();
  const found = new Set<string>();
  const collector = new UnreadCollector();
  let seenRun = 0;
  let older: { anchor: Row; distance: number } | undefined;
  const exhausted = await scanRows(attempt, (row) => {
    const known = seen.has(row.id);
    if (known) found.add(row.id);
    seenRun = known ? seenRun + 1 : 0;
    if (!known && seen.partial && madeNoLaterThan(row.id, seen.ids[0]!))
      older ??= { anchor: row, distance: collector.rows };
    collector.add(row, !known);
    return !oldestIds.has(row.id);
  });

  const oldestFound = seen.ids.findIndex((id) => found.has(id));
  const rolledBack = seen.ids.slice(oldestFound + 1).filter((id) => !found.has(id));
  // If every remembered document was rolled back, those that remain were read long ago and must not be read again.
  if (oldestFound < 0) return { ...LOST, ...older, rolledBack, forgotten: true };

  const result = collector.result();
  const safeRun = attempt.replicated && oldestFound > 0 && result.rows.length > 0 ? MAX_DISPLACEMENT : 1;
  return { ...result, gap: exhausted && seenRun < safeRun, rolledBack };
}

/** Compares the timestamps, in seconds, at the start of two ObjectIds. */
function madeNoLaterThan(id: string, other: string): boolean {
  return id.slice(0, 8) <= other.slice(0, 8);
}

/** Takes rows newest first, and keeps the oldest unread ones. */
class UnreadCollector {
  rows = 0;
  #newest: Row | undefined;
  #unread: { row: Row; distance: number }[] = [];
  #overflowed = false;

  add(row: Row, unread: boolean): void {
    this.#newest ??= row;
    if (unread && this.#unread.push({ row, distance: this.rows }) >= 2 * MAX_UNREAD) {
      this.#unread = this.#unread.slice(MAX_UNREAD);
      this.#overflowed = true;
    }
    this.rows++;
  }

  result(): Pick<Unread, 'rows' | 'anchor' | 'distance'> {
    const end = this.#overflowed ? this.#unread[0]! : { row: this.#newest, distance: 0 };
    return { rows: this.#unread.map(({ row }) => row).reverse(), anchor: end.row, distance: end.distance };
  }
}
