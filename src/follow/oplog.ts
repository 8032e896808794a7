import type { Document, Timestamp } from 'mongodb';
import { startingAt, timeOf } from '../channel/change-stream/changes';
import { type Attempt, type Entry, type BasicFollower, release, type Sink } from '../channel/transport';
import { limitReads } from '../database/database';
import { transient } from '../database/driver-errors';
import { idText } from '../database/id-text';

/** The fields of an oplog entry that are needed to find its writes. */
interface EntrySummary {
  ts: Timestamp;
  command?: {
    /** The length of its `applyOps`. */
    size: number;
    /** Whether a later entry decides if those writes take effect. */
    uncommitted: boolean;
    /** The entry before this one in its transaction. */
    previous?: Timestamp;
    wall: Date;
  };
}

const IS_UNCOMMITTED = { $or: ['$o.partialTxn', '$o.prepare'] };
const SUMMARY = {
  ts: 1,
  command: {
    $cond: [
      { $eq: ['$op', 'c'] },
      {
        size: { $cond: [{ $isArray: '$o.applyOps' }, { $size: '$o.applyOps' }, 0] },
        uncommitted: IS_UNCOMMITTED,
        // Retryable writes are linked in the same way, but each of their entries stands alone.
        previous: {
          $cond: [{ $or: [IS_UNCOMMITTED, '$o.count', '$o.commitTransaction'] }, '$prevOpTime.ts', '$$REMOVE'],
        },
        wall: '$wall',
      },
      '$$REMOVE',
    ],
  },
};

/** The writes in one `applyOps` entry. */
interface Batch {
  size: number;
  /** The number of writes that the consumer has already received. */
  skip: number;
  /** The number of writes of the same transaction in later entries. */
  later: number;
  /** Its writes are not to be yielded yet. */
  uncommitted?: boolean;
  /** Set when it is read again, for the later entry that has committed it. */
  commit?: { ts: Timestamp; wall: Date };
}

/** `document.ts` is where the entry is stored. `time` is the reader's position, which may be a later commit. */
export interface OplogEntry extends Entry {
  batch?: Batch | undefined;
}

export type OplogStart = 'now' | { time: bigint; anchored: boolean };

/** Tails the oplog. Its entries have no `_id`, but their times rise, and the server can seek to one. */
export class OplogFollower implements BasicFollower {
  #ts!: Timestamp;
  /** Whether `#ts` belongs to a real entry. If that entry is then missing, the oplog was truncated or rolled back. */
  #anchored = false;
  /** If the entry at `#ts` is partly read, how many of its writes are not. */
  #unread: number | undefined;
  /** The start of the oplog, when we start at no entry. Entries truncated before then are no gap. Time 0 means none. */
  #oldest = 1n;

  constructor(
    private readonly from: OplogStart,
    /** Whether to yield the writes inside an `applyOps` entry, instead of the entry itself. */
    private readonly expandsBatches: boolean,
  ) {}

  /** Starts with the last `unread` writes of the entry that it would otherwise start after. */
  startInside(unread: number | undefined): void {
    this.#unread = unread;
  }

  async start(attempt: Attempt): Promise<void> {
    const { from } = this;
    const edge = async ($natural: 1 | -1): Promise<Timestamp> => {
      const found = await attempt.reply(attempt.collection.findOne({}, { sort: { $natural }, projection: { ts: 1 } }));
      if (!found) throw transient('the oplog is empty');
      return found.ts as Timestamp;
    };
    const now = await edge(-1);
    this.#ts = from === 'now' ? now : startingAt(from.time, now).startAtOperationTime!;
    this.#anchored = from === 'now' || from.anchored;
    if (!this.#anchored) this.#oldest = timeOf(await edge(1));
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    const projection = this.expandsBatches ? SUMMARY : { ts: 1 };
    const options = { tailable: true, awaitData: true, maxAwaitTimeMS: attempt.awaitMs, projection };
    const cursor = attempt.collection.find<EntrySummary>({ ts: { $gte: this.#ts } }, options);
    limitReads(cursor, attempt.socketLimit);
    let read: Promise<EntrySummary | null> | undefined;
    try {
      for (let opening = true; ;) {
        const first = await attempt.reply((read = cursor.tryNext()));
        if (!first && cursor.closed) throw transient('the server closed the cursor');
        for (const summary of first ? [first, ...cursor.readBufferedDocuments()] : []) {
          const isAnchor = timeOf(summary.ts) === timeOf(this.#ts);
          const unread = isAnchor ? this.#unread : Infinity;
          const { entries, isWhole } =
            unread === undefined ? { entries: [], isWhole: true } : await this.#entriesOf(attempt, summary, unread);
          if (!isWhole || (opening && this.#anchored && !isAnchor)) sink.gap();
          if (opening) listening();
          opening = false;
          this.#ts = summary.ts;
          this.#anchored = true;
          this.#unread = undefined;
          for (const entry of entries) await sink.entry(entry);
        }
      }
    } finally {
      release(cursor, cursor.id ? undefined : read);
    }
  }

  /** Returns the entry, preceded by the earlier entries that it commits, as far back as its last `unread` writes. */
  async #entriesOf(
    attempt: Attempt,
    { ts, command }: EntrySummary,
    unread: number,
  ): Promise<{ entries: OplogEntry[]; isWhole: boolean }> {
    const entryAt = (stored: Timestamp, batch?: Batch): OplogEntry => {
      return { id: idText(stored), time: timeOf(ts), document: { ts: stored }, batch };
    };
    if (!command) return { entries: [entryAt(ts)], isWhole: true };

    const { size, uncommitted, wall } = command;
    const batchOf = (count: number, later: number): Batch => {
      return { size: count, later, skip: Math.max(0, count + later - unread) };
    };
    const entries = [entryAt(ts, size > 0 ? { ...batchOf(size, 0), uncommitted } : undefined)];
    let previous = uncommitted ? undefined : command.previous;
    for (let later = size; previous && timeOf(previous) >= this.#oldest && later < unread;) {
      const filter: Document = { ts: previous };
      const earlier = await attempt.reply(attempt.collection.findOne<EntrySummary>(filter, { projection: SUMMARY }));
      if (!earlier) return { entries, isWhole: false };
      if (!earlier.command?.uncommitted) break;
      entries.unshift(entryAt(previous, { ...batchOf(earlier.command.size, later), commit: { ts, wall } }));
      later += earlier.command.size;
      previous = earlier.command.previous;
    }
    return { entries, isWhole: true };
  }
}
