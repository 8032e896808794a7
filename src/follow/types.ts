import type { Document } from 'mongodb';

/** A collection of any copy of driver 6 or 7, or a Mongoose model's `collection`. */
export interface CollectionHandle<Doc> {
  collectionName: string;
  /** Never called. Its result tells the type of the documents. */
  findOneAndDelete(filter: never): Promise<Doc | null>;
}

export interface FollowOptions {
  /** A MongoDB filter. Never take it from a client. */
  filter?: Document;
  /** Fields to keep (`1`) or to leave out (`0`). */
  projection?: Record<string, 0 | 1 | boolean>;
  /**
   * Where to start: `'earliest'`, a `cursor` of an earlier run, or a value of `trackField`.
   * @default the end of the collection
   */
  after?: string | number | bigint | object;
  /**
   * A field that rises with each insert. Polling, and reading what an uncapped collection already holds, go by it.
   * @default '_id', or 'ts' in the oplog
   */
  trackField?: string;
  /**
   * The wait after a poll that has reached the end.
   * @default 1_000
   */
  pollIntervalMs?: number;
  /**
   * What to do when documents may have been missed. With `'error'` the iterator throws `MESSAGES_LOST`.
   * @default 'error'
   */
  onGap?: 'error' | 'continue';
  /** Ends the iterator, as `return()` does. */
  signal?: AbortSignal;
}

export interface Followed<Doc = Document> {
  document: Doc;
  /** Pass it as `after`, in any process, to continue after this document. */
  cursor: string;
}

export interface FollowIterator<Doc = Document> extends AsyncIterableIterator<Followed<Doc>> {
  /** Resolves when the starting point is fixed, so that whatever is inserted from then on is followed. */
  ready(): Promise<void>;
  return(value?: unknown): Promise<IteratorResult<Followed<Doc>>>;
  throw(error?: unknown): Promise<IteratorResult<Followed<Doc>>>;
  [Symbol.asyncIterator](): FollowIterator<Doc>;
}
