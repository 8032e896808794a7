import type { ChangeStream, ChangeStreamOptions, Document } from 'mongodb';
import { limitReads, READ_OPTIONS } from '../../database/database';
import { transient } from '../../database/driver-errors';
import type { Decode } from '../find-decoder';
import { type Attempt, release } from '../transport';
import { type Change, isHistoryLost } from './changes';

const INSERTS = [
  { $match: { operationType: { $in: ['insert', 'invalidate'] } } },
  { $project: { operationType: 1, clusterTime: 1, fullDocument: 1 } },
];

/** The driver must decode a change's `_id`, and `fieldsAsRaw` works only on arrays. So the document is put in one. */
const UNDECODED = {
  stage: { $project: { operationType: 1, clusterTime: 1, undecoded: ['$fullDocument'] } },
  options: { fieldsAsRaw: { undecoded: true } },
};

export interface StreamEvent {
  _id: { _data: string };
  operationType: string;
}

interface OrderedStreamOptions extends ChangeStreamOptions {
  /** @default the inserts, and an invalidate */
  pipeline?: Document[];
  /** Further stages. They must output change events, and let an invalidate through. */
  stages?: Document[] | undefined;
  /** Decodes inserted documents in place of the driver. */
  decode?: Decode | undefined;
  /** Called once, when the server has accepted the stream. */
  onOpen?: () => void;
}

/**
 * The changes of one collection, each once and in order on every version of the driver.
 *
 * The driver reopens a stream by itself after some errors. Before 6.20 it starts again from the last empty batch, and
 * not from the last change. When we see that happen, `next` fails, and the caller reopens from its own position.
 */
export class OrderedStream<Event extends StreamEvent = Change> {
  readonly #stream: ChangeStream<Document, Event & { fullDocument?: unknown; undecoded?: [Uint8Array | Document] }>;
  readonly #decode: Decode | undefined;
  readonly #onOpen: (() => void) | undefined;
  #isOpen = false;
  #read: Promise<unknown> | undefined;
  #token: Change['_id'] | undefined;

  constructor(
    private readonly attempt: Attempt,
    { pipeline = INSERTS, stages = [], decode, onOpen, ...options }: OrderedStreamOptions,
  ) {
    this.#decode = decode;
    this.#onOpen = onOpen;
    // A change stream takes no other read concern, and would inherit the collection's.
    const collection = attempt.db.collection(attempt.collection.collectionName, {
      ...READ_OPTIONS,
      ...(decode && UNDECODED.options),
      readConcern: { level: 'majority' },
    });
    this.#stream = collection.watch([...pipeline, ...stages, ...(decode ? [UNDECODED.stage] : [])], options);
    limitReads((this.#stream as { cursor?: unknown }).cursor, attempt.socketLimit);
    // On an idle collection this fires `awaitMs` before the first read returns. On a busy one it may never fire.
    this.#stream.once('resumeTokenChanged', () => this.#markOpen());
  }

  /** The token to resume from. It also advances while nothing changes. */
  get token(): Change['_id'] | undefined {
    return this.#token;
  }

  /** Whether the next change needs a round trip. */
  get isDrained(): boolean {
    return this.#buffered === 0;
  }

  /** Resolves with null if the server's wait has run out. */
  async next(): Promise<Event | null> {
    const stream = this.#stream;
    let change;
    try {
      this.attempt.signal.throwIfAborted();
      // A buffered change needs no deadline. The timer would add a fifth to the cost of reading it.
      const isBuffered = this.#buffered > 0;
      const read = (this.#read = stream.tryNext());
      change = await (isBuffered ? read : this.attempt.reply(read));
    } catch (error) {
      // The driver may have resumed from an outdated token. Reopening from ours shows whether history is really lost.
      throw this.#token && isHistoryLost(error) ? transient('the change stream has lost its position') : error;
    }
    this.#markOpen();
    if (!change) {
      if (stream.closed) throw transient('the server closed the change stream');
      const token = stream.resumeToken as Change['_id'] | null;
      if (token && this.#isNew(token)) this.#token = token;
      return null;
    }
    if (!this.#isNew(change._id)) throw transient('the driver reopened the change stream at an earlier position');
    this.#token = change._id;
    const inserted = change.undecoded?.[0];
    // Drivers before 6.6 ignore `fieldsAsRaw`, and have decoded it already.
    if (inserted) change.fullDocument = ArrayBuffer.isView(inserted) ? this.#decode!(inserted as Uint8Array) : inserted;
    return change;
  }

  close(): void {
    release(this.#stream, this.#isOpen ? undefined : this.#read);
  }

  /** Driver 6 tells this only through its cursor. */
  get #buffered(): number {
    const stream = this.#stream;
    const counter = 'bufferedCount' in stream ? stream : (stream as { cursor?: { bufferedCount(): number } }).cursor;
    return counter?.bufferedCount() ?? NaN;
  }

  /** Tokens sort in the order of their events. */
  #isNew({ _data }: Change['_id']): boolean {
    return !this.#token || _data > this.#token._data;
  }

  #markOpen(): void {
    if (this.#isOpen) return;
    this.#isOpen = true;
    if (!this.attempt.signal.aborted) this.#onOpen?.();
  }
}
