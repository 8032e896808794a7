import { type Attempt, isStored } from '../transport';
import { type Row, scanRows } from './scan';
import type { SeenIds } from './seen-ids';

/** Unread documents that are fetched by id. The tailable cursor brings any beyond. */
const MAX_UNREAD = 2048;

/** How far apart two members of a replica set are taken to store one document. Measured: up to 5 places. */
export const MAX_DISPLACEMENT = 8;

/** Where a reader stands in what the server holds now. */
export interface Unread {
  /** Whether unread documents may be gone. */
  gap: boolean;
  /** The oldest unread documents, in order. */
  rows: Row[];
  /** Once `rows` is read, everything up to this document is. Without it, reading starts at the oldest. */
  anchor?: Row | undefined;
  /** How many documents follow the anchor. */
  distance: number;
  rolledBack: string[];
  /** Whether none of the remembered documents is stored. */
  forgotten?: boolean;
}

const LOST: Unread = { gap: true, rows: [], distance: 0, rolledBack: [] };

/** On the server that the reader was reading, whatever follows its last document is unread. */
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
 * Another member may have stored concurrent inserts in another order, and may lack the newest ones, which their
 * writers then store again further on. So no single document marks the position: all remembered ids are compared.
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
  // A rollback of everything remembered leaves documents that were read long ago. They must not be read again.
  if (oldestFound < 0) return { ...LOST, ...older, rolledBack, forgotten: true };

  const result = collector.result();
  const safeRun = attempt.replicated && oldestFound > 0 && result.rows.length > 0 ? MAX_DISPLACEMENT : 1;
  return { ...result, gap: exhausted && seenRun < safeRun, rolledBack };
}

/** Compares the second that starts an ObjectId. */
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
