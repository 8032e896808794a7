import type { Document } from 'mongodb';
import type { AnyPayload } from '../bus/types';
import type { CollectionHandle } from '../follow/types';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { WorkQueues } from '../queues/work-queues';

export type ChangeOperation = 'insert' | 'update' | 'replace' | 'delete';

/** A Mongoose model. */
export interface ModelHandle {
  modelName: string;
  collection: { collectionName: string };
}

export type Changeable<Doc> = CollectionHandle<Doc> | ModelHandle;

export interface Change<Doc = Document> {
  operation: ChangeOperation;
  /** The document's `_id`. */
  id: AnyPayload;
  /** When it was written. Before MongoDB 6.0, to the second. */
  at: Date;
  /**
   * The document after the change. Unless the collection keeps images, that of an update is looked up, so it can be newer
   * than the change, or missing.
   */
  document?: Doc;
  /** The document before the change, if the collection keeps images. */
  before?: Doc;
  /** Of an update: the new values, by their dotted paths. */
  updatedFields?: Document;
  removedFields?: string[];
}

type Topics = string | readonly string[] | undefined | null;

export interface PublishChangesOptions<Doc = Document> {
  pubsub: MongodbPubSub<AnyPayload>;
  /** Identifies the stored position. All processes that use one name share the work, and must pass the same options. */
  name: string;
  /** A function may give one topic, several, or `undefined` to skip the change. */
  topic: string | ((change: Change<Doc>) => Topics | Promise<Topics>);
  /**
   * What to publish. Later changes wait for a returned promise.
   * @default the change itself
   */
  payload?: (change: Change<Doc>) => unknown;
  /** @default all four */
  operations?: readonly ChangeOperation[];
  /** Fields to keep (`1`) or to leave out (`0`), in the documents and in the fields of an update. */
  projection?: Record<string, 0 | 1 | boolean>;
  /**
   * When the process that publishes dies or stalls, another takes over after so long.
   * @default 10_000
   */
  leaseMs?: number;
  /**
   * Is called in one process when changes have been missed. The feed goes on once a returned promise has settled.
   * @default the event `'gap'` of `pubsub`
   */
  onGap?: (error: Error) => unknown;
  /**
   * `'queues'` makes a job in each bound queue, in a group for each document.
   * @default 'subscribers'
   */
  deliverTo?: 'subscribers' | 'queues';
  /** For `deliverTo: 'queues'`. */
  queues?: WorkQueues;
}

export interface ChangeFeed extends AsyncDisposable {
  /** Leaves the work to other processes. The position stays stored. `pubsub.close()` does this too. It never rejects. */
  close(): Promise<void>;
}
