// Between our iterator and the results lies the user's code, which may filter, split or gather messages. All that we
// see of it is which messages it takes, and when it gives results.

/** A wrapper may run this many messages behind its results, */
const MAX_LAG = 8;
/** and may gather about this many for one. */
const MAX_GATHERED = 100;
/** A message that has had no result while the channel moved on by this many documents was filtered out. */
const MAX_HELD_DOCUMENTS = 1000;

/** All that it takes to go on from a result or a position, in any process. */
export interface ResumePoint {
  /** Messages after this are new. */
  position: string;
  /** How many results the message at `position` has had. It is set while the wrapper may have more for it. */
  results?: number | undefined;
  /** The cursors of messages that the wrapper may still hold, and has to be given again. They default to `position`. */
  rereadFrom?: string | undefined;
  rereadTo?: string | undefined;
  /** The text of the run's `Opening`. */
  snapshot: string;
}

/** A message that the wrapper has taken. */
export interface TakenMessage {
  cursor: string;
  position: string;
  /** How many documents the live reader had passed when it arrived. */
  documents: number;
  replayed: boolean;
  /** How many of its results the client has had before this run. */
  resultsSent: number;
}

/** The first message after a result, at which a wrapper that gathers messages starts afresh. */
interface Start {
  cursor: string;
  takes: number;
  documents: number;
}

/** Works out a stream's point. `documents` is always the number that the live reader has passed. */
export class Progress {
  last: TakenMessage | undefined;
  #results = 0;
  #takes = 0;
  /** The latest start, and two that lie at least `MAX_LAG` messages apart. */
  #latest: Start | undefined;
  #newer: Start | undefined;
  #older: Start | undefined;
  /** Whether a message has ever had no result. */
  #mayHold = false;

  constructor(private readonly snapshot: string) {}

  /** Whether the last message has had fewer results than the client got for it. */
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

  /** The point at a later place, while the wrapper waits for a message. */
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
