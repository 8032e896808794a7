import type { ChangeStreamOptions, Document } from 'mongodb';
import { transient } from '../../database/driver-errors';
import {
  type Attempt,
  awaitNextRead,
  type Entry,
  type Follower,
  NO_DOCUMENT,
  type Position,
  release,
  type Sink,
  type Start,
} from '../transport';
import { envelopeDecoder } from '../undecoded';
import {
  type Change,
  Earliest,
  entryOf,
  isDrained,
  isHistoryLost,
  operationTime,
  startingAt,
  timeOf,
  timeOfToken,
  watchInserts,
} from './changes';

/** Follows the inserts into a collection by a change stream. The oplog's order is the same on every member. */
export class StreamFollower implements Follower {
  position: Position | undefined;
  #resume: ChangeStreamOptions = {};
  /** Everything up to this time counts as passed. */
  #passedTime = 0n;
  #passedToken = '';
  /** While set, the stream is still short of its starting point. */
  #seeking: Earliest | Exclude<Start, string> | undefined;

  constructor(
    private readonly from: Start,
    private readonly stages: Document[] = [],
  ) {}

  async start(attempt: Attempt): Promise<void> {
    const now = await operationTime(attempt);
    const { from } = this;
    const seeking = from === 'earliest' ? await Earliest.find(attempt) : from === 'now' ? undefined : from;
    this.#seeking = seeking;
    this.#passTime(seeking?.time === undefined ? timeOf(now) : seeking.time - 1n);
    this.#resume = startingAt(this.#passedTime + 1n, now);
  }

  hasPassed({ time, token }: Entry): boolean {
    return time! <= this.#passedTime || token! <= this.#passedToken;
  }

  async read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    try {
      return await this.#stream(attempt, sink, listening);
    } catch (error) {
      if (!isHistoryLost(error)) throw error;
      const now = await operationTime(attempt);
      this.#seeking = undefined;
      this.#passTime(timeOf(now));
      this.#resume = startingAt(this.#passedTime + 1n, now);
      sink.gap();
      throw transient('the position has left the oplog');
    }
  }

  async #stream(attempt: Attempt, sink: Sink, listening: () => void): Promise<never> {
    const options = { ...this.#resume, maxAwaitTimeMS: attempt.awaitMs };
    const fromBytes = envelopeDecoder(attempt, sink);
    const stream = watchInserts(attempt, options, this.stages, fromBytes !== undefined);
    let opened = false;
    let read: Promise<Change | null> | undefined;
    stream.once('resumeTokenChanged', () => {
      opened = true;
      if (!attempt.signal.aborted) listening();
    });
    try {
      for (;;) {
        const change = await attempt.reply((read = stream.tryNext()));
        if (!change) {
          if (stream.closed) throw transient('the server closed the change stream');
          // The token moves on in an idle channel too, which keeps the position inside the oplog.
          if (stream.resumeToken) this.#resume = { startAfter: stream.resumeToken };
          const passed = (timeOfToken(stream.resumeToken) ?? 0n) - 1n;
          if (passed >= this.position!.time!) this.#passTime(passed);
          continue;
        }
        if (change.operationType === 'invalidate') {
          this.#resume = { startAfter: change._id };
          this.#passTime(timeOf(change.clusterTime));
          sink.gap();
          throw transient('the collection was dropped');
        }
        if (fromBytes) change.fullDocument = fromBytes(change.undecoded![0]);
        const entry = entryOf(change);
        const wanted = !this.#seeking || (await this.#isPastStart(attempt, entry));
        this.#resume = { startAfter: change._id };
        this.#passedToken = change._id._data;
        this.position = { id: entry.id, time: entry.time };
        if (wanted) await sink.entry(entry);
        if (isDrained(stream)) await awaitNextRead(attempt, sink);
      }
    } finally {
      release(stream, opened ? undefined : read);
    }
  }

  #passTime(time: bigint): void {
    this.#passedTime = time;
    this.position = { id: NO_DOCUMENT, time };
  }

  async #isPastStart(attempt: Attempt, entry: Entry & { time: bigint }): Promise<boolean> {
    const start = this.#seeking!;
    // The inserts of one transaction share a time, so only the id tells where to go on.
    const past = start instanceof Earliest ? await start.precedes(attempt, entry) : entry.time > start.time!;
    if (past || (!(start instanceof Earliest) && entry.id === start.id)) this.#seeking = undefined;
    return past;
  }
}
