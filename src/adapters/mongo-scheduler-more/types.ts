// The shapes of mongo-scheduler-more's options, events and results.
import type { Document, ObjectId } from 'mongodb';
import type { AnyPayload } from '../../bus/types';
import type { DateLike, Instant } from '../../calendar/instant';
import type { DbHandle } from '../../database/connection';

/** A connection string, a Mongoose connection or a driver `Db`. */
export type Connection = string | DbHandle;

export interface ConnectionOptions {
  /** Overrides the database of a connection string. */
  dbname?: string;
  /**
   * The collection that mongo-scheduler-more used. Ours are named after it.
   * @default 'scheduled_events'
   */
  schedulerCollectionName?: string;
  auth?: { user?: string; username?: string; password?: string };
  authMechanism?: string;
  /** Options of driver 3, such as `useNewUrlParser`, are accepted and ignored. */
  [ignored: string]: unknown;
}

export interface CustomEmitter {
  emit(name: string, ...args: AnyPayload[]): unknown;
  eventNames(): (string | symbol)[];
}

export interface Options extends ConnectionOptions {
  /**
   * The longest time between two queries for due events. Events fire on time whatever it is.
   * @default 5_000
   */
  pollInterval?: number;
  /** This instance only manages events. */
  doNotFire?: boolean;
  /** Its listeners get events too. */
  customEventEmitter?: CustomEmitter;
}

export interface NewEvent {
  name: string;
  /** @default now */
  after?: Instant | DateLike | null;
  /** Overrides `after`. It is read in this process's time zone. */
  cron?: string | null;
  endDate?: Instant | DateLike | null;
  /** The `_id` of the document that the event is about. */
  id?: unknown;
  /** Listeners get this collection's documents that match `id` and `query`. */
  collection?: string | null;
  query?: Document | null;
  data?: unknown;
  options?: { emitPerDoc?: boolean } | null;
  status?: 'ready' | 'disabled';
}

/** `storage.query` is JSON text in a listed event, and an object in one that fires. */
export interface ScheduledEvent<Query = string> {
  _id: ObjectId;
  status: 'ready' | 'disabled' | 'failed';
  name: string;
  storage: { collection: string | null; query: Query | null; id: AnyPayload };
  conditions: { after: Date | null; endDate: Date | null };
  cron: string | null;
  data: AnyPayload;
  options: { emitPerDoc?: boolean };
}

export interface Order {
  /** Sorts by `conditions.after`. */
  bySchedule?: boolean;
  /** @default 1 */
  asc?: 1 | -1;
}

export interface RemoveFilter {
  name: string;
  id?: unknown;
  /** An ObjectId of any copy of the driver, or its text. */
  eventId?: { toHexString(): string; toString(): string } | string;
  after?: Instant | DateLike;
}

export type Callback<Result> = (error: Error | null, result?: Result) => unknown;

export interface ScheduleResult {
  lastErrorObject: { n: number; updatedExisting: boolean; upserted?: ObjectId };
  /** The event that was replaced. */
  value: ScheduledEvent | null;
  ok: 1;
}

export interface BulkResult {
  ok: 1;
  nInserted: 0;
  nRemoved: 0;
  nUpserted: number;
  nMatched: number;
  nModified: number;
  upsertedCount: number;
  matchedCount: number;
  modifiedCount: number;
  upsertedIds: Record<number, ObjectId>;
}

export interface DeleteResult {
  deletedCount: number;
  result: { n: number; ok: 1 };
}

export interface UpdateResult {
  matchedCount: number;
  modifiedCount: number;
  result: { n: number; nModified: number; ok: 1 };
}

export interface ImportOptions extends ConnectionOptions {
  /** Reports what an import would do, and writes nothing. */
  dryRun?: boolean;
}

export interface ImportReport {
  imported: number;
  /** Events that an earlier import took, or that the application has scheduled again since. */
  alreadyPresent: number;
  skipped: { _id: unknown; reason: string }[];
}
