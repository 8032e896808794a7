import type { Document } from 'mongodb';
import { limitReads } from '../../database/database';
import { buffered } from '../../database/documents';
import { Code, codeOf, transient } from '../../database/driver-errors';
import { idText } from '../../database/id-text';
import {
  type Attempt,
  awaitNextRead,
  type Entry,
  type Follower,
  isStored,
  type Position,
  release,
  type Sink,
  type Start,
} from '../transport';
import { envelopeDecoder } from '../undecoded';
import { findUnreadOnNewServer, findUnreadOnSameServer, type Unread } from './find-unread';
import { matchesPrimary, hasSkipped } from './hidden-election';
import { recordIdOf, type Row, scanRows } from './scan';
import { SeenIds } from './seen-ids';

/**
 * How many ids before the starting point are remembered as read. It exceeds the largest write that can be rolled back.
 */
const IDS_AT_START = 1024;
const FETCH_BYTES = 1024 * 1024;
const FIRST_MARGIN = 2;

/**
 * Follows a capped collection. Neither `_id` nor any timestamp increases in natural order, so the position is the set
 * of ids that were read last.
 */
export class CappedFollower implements Follower {
  readonly #seen = new SeenIds();
  /** `'oldest'` reads whatever is stored; `'lost'` does so after reporting a gap. */
  #last: Pick<Row, 'id' | '_id'> | 'oldest' | 'lost' = 'oldest';
  /**
   * The newest document when reading began at `'oldest'`. If a later one is evicted before it is read, that is a gap.
   */
  #newestAtStart: Row | undefined;
  #epoch = -1;
  /** How far before the anchor the tailable cursor starts, to allow for evictions while it opens. */
  #margin = FIRST_MARGIN;

  /** A `projection` must keep `_id`. */
  constructor(
    private readonly from: Start,
    private readonly projection?: Document,
  ) {}

  async start(attempt: Attempt): Promise<void> {
    const { from } = this;
    this.#epoch = attempt.epoch;
    if (from === 'earliest') return this.#startAtOldest(attempt);
    this.#last =
      (await this.#remember(attempt, from === 'now' ? undefined : from.id)) ?? (from === 'now' ? 'oldest' : 'lost');
  }

  get position(): Position | undefined {
    return typeof this.#last === 'string' ? undefined : { id: this.#seen.ids.at(-1)! };
  }

  get recentIds(): readonly string[] {
    return this.#seen.ids;
  }

  hasRead({ id }: Entry): boolean {
    return this.#seen.has(id);
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    for (;;) {
      const unread = await this.#findUnread(attempt);
      if (unread.rolledBack.length > 0) sink.rolledBack?.(unread.rolledBack);
      if (unread.gap) {
        if (!unread.anchor) await this.#startAtOldest(attempt);
        // No remembered id is stored. Remember new ones, or the next search would treat all older documents as unread.
        else if (unread.forgotten && !(await this.#remember(attempt, unread.anchor.id))) continue;
        sink.gap();
      }
      // Fetching by id makes progress even while a busy collection keeps the tailable cursor from opening.
      if (!(await this.#fetch(attempt, unread.rows, sink))) continue;
      this.#last = unread.anchor ?? 'oldest';
      this.#epoch = attempt.epoch;
      try {
        await this.#tail(attempt, unread, sink, listening);
      } catch (error) {
        // The cursor's document was evicted. The next search finds out whether anything was lost.
        if (codeOf(error) !== Code.CappedPositionLost) throw error;
      }
    }
  }

  /** Marks a document, by default the newest, and those before it as read. Returns it, if it is stored. */
  async #remember(attempt: Attempt, id: string | undefined): Promise<Row | undefined> {
    const rows: Row[] = [];
    const exhausted = await scanRows(attempt, (row) => {
      if (id === undefined || rows.length > 0 || row.id === id) rows.push(row);
      return rows.length < IDS_AT_START;
    });
    if (rows.length > 0) this.#seen.restart(rows.map((row) => row.id).reverse(), !exhausted);
    return rows[0];
  }

  async #startAtOldest(attempt: Attempt): Promise<void> {
    await scanRows(attempt, (newest) => {
      this.#newestAtStart = newest;
      return false;
    });
    this.#last = 'oldest';
  }

  /** If that document is neither stored nor in the first batch, later ones may have been evicted unread. */
  async #isNewestAtStartStored(attempt: Attempt, first: Document): Promise<boolean> {
    const newest = this.#newestAtStart;
    return !newest || idText(first._id) === newest.id || isStored(attempt, newest._id);
  }

  async #findUnread(attempt: Attempt): Promise<Unread> {
    const position = this.#last;
    if (typeof position === 'string') return { gap: position === 'lost', rows: [], distance: 0, rolledBack: [] };
    return this.#epoch === attempt.epoch && !attempt.routed
      ? findUnreadOnSameServer(attempt, this.#seen, position._id, position.id)
      : findUnreadOnNewServer(attempt, this.#seen);
  }

  /** Returns false if a document was evicted before it could be fetched. */
  async #fetch(attempt: Attempt, rows: Row[], sink: Sink): Promise<boolean> {
    for (let start = 0, end = 0; start < rows.length; start = end) {
      for (let bytes = 0; end < rows.length && bytes < FETCH_BYTES; end++) bytes += rows[end]!.bytes;
      const chunk = rows.slice(start, end);
      const found = attempt.collection.find(
        { _id: { $in: chunk.map(({ _id }) => _id) } },
        { batchSize: chunk.length + 1, projection: this.projection },
      );
      const documents = new Map((await attempt.reply(found.toArray())).map((each) => [idText(each._id), each]));
      for (const { id } of chunk) {
        const document = documents.get(id);
        if (!document) return false;
        await this.#deliver(attempt, document, sink);
      }
    }
    return true;
  }

  /** Returns only if the cursor opened beyond the anchor, or seems to be on another member than the primary. */
  async #tail(attempt: Attempt, unread: Unread, sink: Sink, listening: () => void): Promise<void> {
    const { collection } = attempt;
    let { anchor } = unread;
    // A tailable cursor cannot seek, but the server skips far faster than it sends.
    const count = anchor ? await attempt.reply(collection.estimatedDocumentCount()) : 0;
    const skip = Math.max(0, count - unread.distance - 1 - this.#margin);
    const fromBytes = envelopeDecoder(attempt, sink);
    const cursor = collection.find(
      {},
      {
        tailable: true,
        awaitData: true,
        maxAwaitTimeMS: attempt.awaitMs,
        skip,
        showRecordId: true,
        raw: fromBytes !== undefined,
        projection: this.projection,
      },
    );
    limitReads(cursor, attempt.socketLimit);
    let read: Promise<Document | null> | undefined;
    const decode = (found: Document): Document => fromBytes?.(found as Uint8Array) ?? found;
    let recordId = 0;
    let isSuspect = false;
    try {
      if (!anchor) listening();
      for (;;) {
        const found = await attempt.reply((read = cursor.tryNext()));
        const first = found && decode(found);
        let documents: Iterable<Document> = first ? withFirst(first, buffered(cursor), decode) : [];
        if (first && this.#last === 'oldest' && !(await this.#isNewestAtStartStored(attempt, first))) {
          documents = [...documents];
          if (!(documents as Document[]).some(({ _id }) => idText(_id) === this.#newestAtStart!.id)) sink.gap();
        }
        for (const document of documents) {
          if (attempt.routed) recordId = recordIdOf(document);
          if (!anchor) {
            const delivery = this.#deliver(attempt, document, sink);
            if (delivery) await delivery;
          } else if (idText(document._id) === anchor.id) {
            if (attempt.routed && (await hasSkipped(attempt, this.#seen, recordId))) return;
            anchor = undefined;
            this.#margin = FIRST_MARGIN;
            listening();
          } else if (recordIdOf(document) > anchor.recordId) {
            return this.#widenMargin();
          }
        }
        if (!first && cursor.closed) throw transient('the server closed the cursor');
        if (!first && anchor) return this.#widenMargin();
        // One mismatch may be a write that came just after the wait. Give up only if the next read is empty too.
        if (!first && isSuspect) return;
        isSuspect = !first && attempt.routed && !(await matchesPrimary(attempt, this.#seen, recordId));
        await awaitNextRead(attempt, sink);
      }
    } finally {
      release(cursor, cursor.id ? undefined : read);
    }
  }

  #widenMargin(): void {
    this.#margin = Math.min(this.#margin * 8, Number.MAX_SAFE_INTEGER);
  }

  #deliver(attempt: Attempt, document: Document, sink: Sink): Promise<void> | void {
    attempt.signal.throwIfAborted();
    const id = idText(document._id);
    this.#last = { id, _id: document._id as Row['_id'] };
    if (this.#seen.add(id)) return sink.entry({ id, document });
  }
}

function* withFirst<T>(first: T, rest: Iterable<T>, decode: (found: T) => T): Generator<T, void> {
  yield first;
  for (const found of rest) yield decode(found);
}
