// The "wrapper" is the user's code between our iterator and the results. It may filter, split or batch messages. All
// that we see of it is which messages it takes and when it yields results.

/** A wrapper's results may lag this many messages behind what it has taken. */
const MAX_LAG = 8;
/** A wrapper may batch about this many messages into one result. */
const MAX_GATHERED = 100;
/** A message counts as filtered out if it has had no result while this many further documents were read. */
const MAX_HELD_DOCUMENTS = 1000;

/** Everything that is needed to resume after a result or a position frame, in any process. */
export interface ResumePoint {
  /** Messages after this are new. */
  position: string;
  /** How many results were sent for the message at `position`. Set while the wrapper may have more for it. */
  results?: number | undefined;
  /** The range of messages that the wrapper may still hold, and so must get again. Both default to `position`. */
  rereadFrom?: string | undefined;
  rereadTo?: string | undefined;
  /** The text of the run's `SnapshotDigest`. */
  snapshot: string;
}

/** A message that the wrapper has taken. */
export interface TakenMessage {
  cursor: string;
  position: string;
  /** The number of documents that the live reader had read when the message arrived. */
  documents: number;
  replayed: boolean;
  /** How many of its results the client received before this run. */
  resultsSent: number;
}

/** The first message after a result, where a wrapper that batches messages begins a new batch. */
interface Start {
  cursor: string;
  takes: number;
  documents: number;
}

/** Works out a stream's resume point. `documents` is always the number that the live reader has read. */
export class Progress {
  last: TakenMessage | undefined;
  #results = 0;
  #takes = 0;
  /** The latest start, and two that lie at least `MAX_LAG` messages apart. */
  #latest: Start | undefined;
  #newer: Start | undefined;
  #older: Start | undefined;
  /** Whether any message has had no result, which shows that the wrapper may hold messages back. */
  #mayHold = false;

  constructor(private readonly snapshot: string) {}

  /** Whether the last message has produced fewer results now than the client received for it before. */
  get isMissingResults(): boolean {
    const had = this.last?.resultsSent ?? 0;
    return this.#results < had && had < Infinity;
  }

  messageTaken(message: TakenMessage): void {
    if (this.last && this.#results === 0) {
      this.#mayHold = true;
    } else {
      this.#latest = { cursor: message.cursor, takes: this.#takes, documents: message.documents };
      if (!this.#newer || this.#takes - this.#newer.takes >= MAX_LAG)
        [this.#older, this.#newer] = [this.#newer, this.#latest];
    }
    this.#takes++;
    this.last = message;
    this.#results = 0;
  }

  /** Counts a result of the last message, and returns whether it is new to the client. */
  countResult(): boolean {
    return ++this.#results > this.last!.resultsSent;
  }

  /** The point after the latest result. */
  afterResult(documents: number): ResumePoint {
    const { snapshot } = this;
    return { position: this.last!.position, results: this.#results, rereadFrom: this.#heldSince(documents), snapshot };
  }

  /** The point at a later position, while the wrapper waits for a message. */
  at(position: string, documents: number): ResumePoint {
    if (this.last && this.#results === 0) this.#mayHold = true;
    const rereadFrom = this.#heldSince(documents);
    return { position, rereadFrom, rereadTo: rereadFrom && this.last!.cursor, snapshot: this.snapshot };
  }

  #heldSince(documents: number): string | undefined {
    if (!this.#mayHold) return undefined;
    const isNear = (start: Start | undefined): boolean =>
      start !== undefined &&
      documents - start.documents <= MAX_HELD_DOCUMENTS &&
      this.#takes - start.takes <= MAX_GATHERED + 2 * MAX_LAG;
    return [this.#older, this.#newer, this.#latest].find(isNear)?.cursor;
  }
}
