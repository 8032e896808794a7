// Between our iterator and the results lies the user's code, which may filter, split or gather messages. All that we
// see of it is which messages it takes, and when it gives results.

/** A wrapper may run this many messages behind its results, */
const MAX_LAG = 8;
/** and may gather this many for one. One that takes more without a result is a filter. */
const MAX_GATHERED = 100;
/** A message that has had no result while the channel moved on by this many documents was filtered out. */
const MAX_HELD_DOCUMENTS = 1000;

/** All that it takes to go on from a result or a position, in any process. */
export interface Point {
  /** Messages after this are new. */
  place: string;
  /** How many results the message at `place` has had. It is set while the wrapper may have more for it. */
  results?: number | undefined;
  /** The cursors of messages that the wrapper may still hold, and has to be given again. They default to `place`. */
  rereadFrom?: string | undefined;
  rereadTo?: string | undefined;
  /** How many results came before the wrapper asked for a message, as a snapshot does. */
  preamble: number;
}

/** A message that the wrapper has taken. */
export interface Taken {
  cursor: string;
  place: string;
  /** How many documents the live reader had passed when it arrived. */
  documents: number;
  /** How many of its results the client has had before this run. */
  resultsHad: number;
}

/** The first message after a result, at which a wrapper that gathers messages starts afresh. */
interface Start {
  cursor: string;
  takes: number;
  documents: number;
}

/** Works out a stream's point. `documents` is always the number that the live reader has passed. */
export class Progress {
  #last: Taken | undefined;
  #results = 0;
  #takes = 0;
  #takesAtStart = 0;
  #older: Start | undefined;
  #newer: Start | undefined;
  /** `'direct'` while every message has had a result. */
  #kind: 'direct' | 'may hold' | 'filter' = 'direct';

  constructor(public preamble = 0) {}

  get last(): Taken | undefined {
    return this.#last;
  }

  took(message: Taken): void {
    const { documents } = message;
    if (this.#last && this.#results === 0) {
      this.#gaveNothing();
    } else {
      this.#takesAtStart = this.#takes;
      const newer = this.#newer;
      if (!newer || this.#takes - newer.takes >= MAX_LAG || !isNear(newer, documents)) {
        this.#older = newer;
        this.#newer = { cursor: message.cursor, takes: this.#takes, documents };
      }
    }
    this.#takes++;
    this.#last = message;
    this.#results = 0;
  }

  /** Counts a result of the last message, and returns whether it is new to the client. */
  gave(): boolean {
    return ++this.#results > this.#last!.resultsHad;
  }

  /** The point after the latest result. */
  afterResult(documents: number): Point {
    const { preamble } = this;
    return { place: this.#last!.place, results: this.#results, rereadFrom: this.#heldSince(documents), preamble };
  }

  /** The point at a later place, while the wrapper waits for a message. */
  at(place: string, documents: number): Point {
    if (this.#last && this.#results === 0) this.#gaveNothing();
    const rereadFrom = this.#heldSince(documents);
    return { place, rereadFrom, rereadTo: rereadFrom && this.#last!.cursor, preamble: this.preamble };
  }

  #gaveNothing(): void {
    if (this.#takes - this.#takesAtStart > MAX_GATHERED) this.#kind = 'filter';
    else if (this.#kind === 'direct') this.#kind = 'may hold';
  }

  #heldSince(documents: number): string | undefined {
    if (this.#kind !== 'may hold') return undefined;
    return [this.#older, this.#newer].find((start) => start && isNear(start, documents))?.cursor;
  }
}

function isNear(start: Start, documents: number): boolean {
  return documents - start.documents <= MAX_HELD_DOCUMENTS;
}
