// What the two transports have in common: an ordered log of documents that can be followed from a position.
import type { Collection, Db, Document, ObjectId } from 'mongodb';
import { ignore } from '../base/async';

/** A document's position in the log. */
export interface Position {
  /** The document's `_id`, as `idText` writes it. */
  id: string;
  /** In a change stream, the cluster time of the insert. */
  time?: bigint;
}

/** The id of a change-stream position that is only a time. Everything written up to that time comes before it. */
export const NO_DOCUMENT = '0'.repeat(24);

export function isOnlyTime(position: Position | 'earliest'): position is Required<Position> {
  return position !== 'earliest' && position.id === NO_DOCUMENT && position.time !== undefined;
}

export interface Entry extends Position {
  document: Document;
  /** In a change stream, the resume token. Tokens sort in the order of their events. */
  token?: string;
}

export type Start = 'now' | 'earliest' | Position;

export interface Sink {
  /** Reading waits for a returned promise. */
  entry(entry: Entry): Promise<void> | void;
  gap(): void;
  /** These documents were read, and the server has since rolled them back. */
  rolledBack?(ids: string[]): void;
  /** Whether an entry's `packed` may be left as BSON. */
  takesUndecoded?: boolean;
  /** Called when every document of a reply has been delivered. The next read waits for a returned promise. */
  afterReply?(): Promise<void> | undefined;
}

/** One try at reading. It ends at the first failure, and when another server takes over. */
export interface Attempt {
  db: Db;
  collection: Collection;
  ObjectId: typeof ObjectId;
  replicated: boolean;
  /** Behind a router any two commands may reach different members, and `epoch` does not rise. */
  routed: boolean;
  epoch: number;
  /** How long the server should hold a read open when there is nothing new. A new document ends the wait at once. */
  awaitMs: number;
  /** For a cursor that waits, so that its connection is closed if it goes silent. */
  socketLimit: { socketTimeoutMS: number };
  signal: AbortSignal;
  /** Waits for the database. It rejects when the reply is overdue or the attempt has ended. */
  reply<T>(operation: Promise<T>): Promise<T>;
}

/** Reads a log from a position, and keeps that position when a cursor fails and is opened again. */
export interface Follower {
  /** Fixes the position. It is called until it has succeeded once. */
  start(attempt: Attempt): Promise<void>;
  /** Delivers what follows the position, until it fails. Calls `listening` once its cursor is open. */
  read(attempt: Attempt, sink: Sink, listening: () => void): Promise<never>;
  hasRead(entry: Entry): boolean;
  /** How far it has read. It is `undefined` before the start, and briefly after a gap. */
  readonly position: Position | undefined;
  /** The ids that it read last, oldest first. Set only if another member may store those documents in another order. */
  readonly recentIds?: readonly string[] | undefined;
}

/** The part of a follower that `Reader` needs. */
export type BasicFollower = Pick<Follower, 'start' | 'read'>;

export interface RecentRequest {
  /** Stored positions that the result should reach back to. */
  wanted: (Position | 'earliest')[];
  /** Read at least this many documents, even if fewer are wanted, so that the result also serves the next request. */
  minDocuments: number;
  maxDocuments: number;
  maxBytes: number;
  /** In a change stream, the read may stop at this time, before the end of the log. */
  until?: bigint | undefined;
  /** Called when the server is slow to send the rest. It may throw to end the read. */
  onLag(): void;
}

export interface Recent {
  /** The documents up to the end of the log or `until`, oldest first, with none missing. */
  entries: Entry[];
  /** Whether nothing is stored before the first entry. */
  complete: boolean;
  /** In a change stream, a time after which nothing is left out. */
  since?: bigint | undefined;
}

export interface Transport {
  follow(start: Start): Follower;
  recent(attempt: Attempt, request: RecentRequest): Promise<Recent>;
  /** The end of the log. Its document is empty if the position is only a time. */
  end(attempt: Attempt): Promise<Entry>;
}

/**
 * Closes a cursor without waiting. If it is closed before the server's first reply, it stays open on the server. So
 * pass the read that is still `opening` it, if there is one.
 */
export function release(cursor: { close(): Promise<void> }, opening: Promise<unknown> | undefined): void {
  const close = (): Promise<void> => cursor.close();
  (opening ? opening.then(close, close) : close()).catch(ignore);
}

/** Call it between one reply's last document and the next read. */
export async function awaitNextRead(attempt: Attempt, sink: Sink): Promise<void> {
  await sink.afterReply?.();
  attempt.signal.throwIfAborted();
}

export async function isStored(attempt: Attempt, id: ObjectId): Promise<boolean> {
  return (await attempt.reply(attempt.collection.findOne({ _id: { $eq: id } }, { projection: { _id: 1 } }))) !== null;
}
