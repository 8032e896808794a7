import type { ChangeStreamOptions, Document } from 'mongodb';
import { transient } from '../../database/driver-errors';
import {
  type Attempt,
  awaitNextRead,
  type Entry,
  type Follower,
  NO_DOCUMENT,
  type Position,
  type Sink,
  type Start,
} from '../transport';
import { envelopeDecoder } from '../undecoded';
import { Earliest, entryOf, isHistoryLost, operationTime, startingAt, timeOf, timeOfToken } from './changes';
import { OrderedStream } from './ordered-stream';

/** What a stream selects on the server. */
export interface StreamFilter {
  stages: Document[];
  /**
   * Resolves with the options that the stages need, such as the collation, or `undefined` if there is no collection.
   */
  options(attempt: Attempt): Promise<ChangeStreamOptions | undefined>;
}

/** Follows the inserts into a collection by a change stream. The oplog's order is the same on every member. */
export class StreamFollower implements Follower {
  position: Position | undefined;
  #resume: ChangeStreamOptions = {};
  /** Everything up to this cluster time counts as read. */
  #readTime = 0n;
  #readToken = '';
  /** Set until the stream has reached its starting point. */
  #seeking: Earliest | Exclude<Start, string> | undefined;

  constructor(
    private readonly from: Start,
    private readonly filter?: StreamFilter,
  ) {}

  async start(attempt: Attempt): Promise<void> {
    const now = await operationTime(attempt);
    const { from } = this;
    const seeking = from === 'earliest' ? await Earliest.find(attempt) : from === 'now' ? undefined : from;
    this.#seeking = seeking;
    this.#advanceTo(seeking?.time === undefined ? timeOf(now) : seeking.time - 1n);
    this.#resume = startingAt(this.#readTime + 1n, now);
  }

  hasRead({ time, token }: Entry): boolean {
    return time! <= this.#readTime || token! <= this.#readToken;
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    try {
      return await this.#stream(attempt, sink, listening);
    } catch (error) {
      if (!isHistoryLost(error)) throw error;
      const now = await operationTime(attempt);
      this.#seeking = undefined;
      this.#advanceTo(timeOf(now));
      this.#resume = startingAt(this.#readTime + 1n, now);
      sink.gap();
      throw transient('the position has left the oplog');
    }
  }

  async #stream(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    const selection = await this.#selection(attempt, listening);
    const stream = new OrderedStream(attempt, {
      ...this.#resume,
      ...selection,
      maxAwaitTimeMS: attempt.awaitMs,
      decode: envelopeDecoder(attempt, sink),
      onOpen: listening,
    });
    try {
      for (;;) {
        const change = await stream.next();
        if (!change) {
          this.#advanceWhileIdle(stream);
          continue;
        }
        if (change.operationType === 'invalidate') {
          this.#resume = { startAfter: change._id };
          this.#advanceTo(timeOf(change.clusterTime));
          sink.gap();
          throw transient('the collection was dropped');
        }
        const entry = entryOf(change);
        const wanted = !this.#seeking || (await this.#isPastStart(attempt, entry));
        this.#resume = { startAfter: change._id };
        this.#readToken = change._id._data;
        this.position = { id: entry.id, time: entry.time };
        if (wanted) await sink.entry(entry);
        if (stream.isDrained) await awaitNextRead(attempt, sink);
      }
    } finally {
      stream.close();
    }
  }

  /**
   * A filter depends on the collection's options. If the collection does not exist, this waits for its first change.
   */
  async #selection(attempt: Attempt, listening: () => void): Promise<ChangeStreamOptions & { stages?: Document[] }> {
    const { filter } = this;
    if (!filter) return {};
    const options = await filter.options(attempt);
    if (options) return { ...options, stages: filter.stages };
    const stream = new OrderedStream(attempt, { ...this.#resume, maxAwaitTimeMS: attempt.awaitMs, onOpen: listening });
    try {
      while (!(await stream.next())) this.#advanceWhileIdle(stream);
    } finally {
      stream.close();
    }
    return { ...(await filter.options(attempt)), stages: filter.stages };
  }

  /** The token advances in an idle channel too, which keeps the position inside the oplog. */
  #advanceWhileIdle({ token }: OrderedStream): void {
    if (token) this.#resume = { startAfter: token };
    const readUpTo = (timeOfToken(token) ?? 0n) - 1n;
    if (readUpTo >= this.position!.time!) this.#advanceTo(readUpTo);
  }

  #advanceTo(time: bigint): void {
    this.#readTime = time;
    this.position = { id: NO_DOCUMENT, time };
  }

  async #isPastStart(attempt: Attempt, entry: Entry & { time: bigint }): Promise<boolean> {
    const start = this.#seeking!;
    // The inserts of one transaction share a time, so only the id tells where to continue.
    const past = start instanceof Earliest ? await start.precedes(attempt, entry) : entry.time > start.time!;
    if (past || (!(start instanceof Earliest) && entry.id === start.id)) this.#seeking = undefined;
    return past;
  }
}
