import type { Document, Timestamp } from 'mongodb';
import { startingAt, timeOf } from '../channel/change-stream/changes';
import { type Attempt, AWAIT_MS, type Feed, release, type Sink } from '../channel/transport';
import { transient } from '../database/driver-errors';
import { idText } from '../database/id-text';

const ONLY_TIME = { ts: 1 };

/** Tails the oplog. Its entries have no `_id`, but their times rise, and the server can seek to one. */
export class OplogFollower implements Feed {
  #ts!: Timestamp;
  /** Whether `#ts` is that of an entry, which shows by its absence that the oplog was cut or rolled back. */
  #anchored = false;

  constructor(private readonly from: 'now' | { time: bigint; anchored: boolean }) {}

  async start(attempt: Attempt): Promise<void> {
    const { from } = this;
    const newest = await attempt.reply(
      attempt.collection.findOne({}, { sort: { $natural: -1 }, projection: ONLY_TIME }),
    );
    if (!newest) throw transient('the oplog is empty');
    const now = newest.ts as Timestamp;
    this.#ts = from === 'now' ? now : startingAt(from.time, now).startAtOperationTime!;
    this.#anchored = from === 'now' || from.anchored;
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    const options = { tailable: true, awaitData: true, maxAwaitTimeMS: AWAIT_MS, projection: ONLY_TIME };
    const cursor = attempt.collection.find({ ts: { $gte: this.#ts } }, options);
    let read: Promise<Document | null> | undefined;
    try {
      for (let opening = true; ;) {
        const first = await attempt.reply((read = cursor.tryNext()));
        if (!first && cursor.closed) throw transient('the server closed the cursor');
        for (const document of first ? [first, ...cursor.readBufferedDocuments()] : []) {
          const ts = document.ts as Timestamp;
          const isAnchor = timeOf(ts) === timeOf(this.#ts);
          if (opening && this.#anchored && !isAnchor) sink.gap();
          if (opening) listening();
          opening = false;
          this.#ts = ts;
          this.#anchored = true;
          if (!isAnchor) await sink.entry({ id: idText(ts), time: timeOf(ts), document });
        }
      }
    } finally {
      release(cursor, cursor.id ? undefined : read);
    }
  }
}
