import type { ClientSession } from 'mongodb';
import type { AnyPayload, ConnectionListener, Message, PubSubStatus } from '../bus/types';
import type { DbHandle } from '../database/connection';
import type { SessionHandle } from '../database/sessions';
import type { Instances, Serializer } from '../payload/codec';

export type { PubSubHealth, PubSubStats } from '../bus/types';

export type AnyTopics = Record<string, AnyPayload>;
export type TopicOf<Topics> = keyof Topics & string;
/** Without a map of topics, a call may name its payload's type instead, as in graphql-mongodb-subscriptions. */
export type UntypedTopic<Topics> = string extends keyof Topics
  ? 0 extends 1 & Topics[keyof Topics]
    ? string
    : never
  : never;

export interface MongoPubSubChannelOptions {
  /**
   * The channel's capacity in bytes. Past it, the oldest messages are overwritten.
   * @default 64 MiB
   */
  size?: number;
  /** Its capacity in documents. Setting it turns packing off by default. */
  max?: number;
}

export type CommonMessageHandler = (payload: AnyPayload) => AnyPayload;

export interface PubSubMongoDbOptions {
  /** A driver `Db` or a Mongoose connection. It is never closed by this library. */
  connectionDb?: DbHandle;
  /**
   * A connection string, for a client that this instance opens and closes.
   * @default `MONGODB_URI`, else mongodb://127.0.0.1:27017
   */
  uri?: string;
  /**
   * The collection that holds the messages. The other collections are named after it.
   * @default 'mubsub'
   */
  channelName?: string;
  /** Applies when a capped channel is created or reset. */
  channelOptions?: MongoPubSubChannelOptions;
  /**
   * `'change-stream'` needs a replica set or a sharded cluster.
   * @default what the channel is already. A new one is `'capped'` where that works, else `'change-stream'`
   */
  transport?: 'capped' | 'change-stream';
  /**
   * How long the change-stream transport keeps a message for replay, and its key.
   * @default 3_600_000
   */
  retentionMs?: number;
  /**
   * Whether one document holds all messages of a write. It is several times faster, but graphql-mongodb-subscriptions
   * cannot read it.
   * @default true on a channel that this library created without `max`
   */
  pack?: boolean;
  /** This instance's name. It is its messages' `sentBy`, and what `to` is matched against. */
  name?: string;
  serializer?: Serializer;
  /**
   * How a class instance in a payload is sent. `'fields'` sends what it stores, also what its `toJSON()` would hide.
   * `'json'` sends what `toJSON()` shows, with dates and BSON values kept. A Mongoose document then also has its
   * virtuals, and no path that is `select: false`.
   * @default 'fields'
   */
  instances?: Instances;
  /**
   * Bytes of messages that may wait for the database. Past this, `publish` rejects with `BACKLOG_FULL`.
   * @default 64 MiB
   */
  maxBacklogBytes?: number;
  /** Called with `'channel ready'` (once), `'reconnecting'`, `'reconnected'`, `'closed'`, `'gap'` and `'error'`. */
  connectionListener?: ConnectionListener;
  /**
   * Returns the session for any call that takes one and is given none. It is used only while it is in a transaction.
   */
  currentSession?: () => SessionHandle | null | undefined;
  /** Runs on each payload, once for each subscriber, which gets the result. */
  commonMessageHandler?: CommonMessageHandler;
}

export interface PublishOptions<Session = ClientSession> {
  /** Makes the publish idempotent: while a message with this key is stored, another is not added. */
  key?: string;
  /** An instance's `name`, or a glob of names. Only those instances deliver the message. */
  to?: string;
  /** The message is delivered only if this session's transaction commits. `null` keeps it out of `currentSession`'s. */
  session?: Session;
}

export interface CloseOptions {
  /**
   * How long running handlers may take. Then their `job.signal` aborts and their jobs are handed back.
   * @default 10_000
   */
  timeoutMs?: number;
}

export interface HealthOptions {
  /**
   * How long the database may take to answer. Past this, `ok` is false.
   * @default 2_000
   */
  timeoutMs?: number;
}

export interface SubscribeOptions {
  /**
   * Reads the topic as a glob: `*` is any run of characters, `?` is one.
   * @default false
   */
  pattern?: boolean;
  /** A message's `cursor`, or `'earliest'`. Stored messages after it are replayed before live ones. */
  after?: string;
}

export interface IteratorOptions extends SubscribeOptions {
  /** Ends the iterator, as `return()` does. */
  signal?: AbortSignal;
  /**
   * Live messages held for a consumer that is not pulling. Past this, `overflow` decides.
   * @default 10_000
   */
  bufferSize?: number;
  /**
   * The same, in bytes of memory. `Infinity` also frees it from the bound on all of a process's iterators together.
   * @default an eighth of Node's heap limit, or `Infinity` if `bufferSize` is
   */
  bufferBytes?: number;
  /**
   * With `'error'` the iterator yields what it holds, then throws `SUBSCRIBER_OVERFLOW`.
   * @default 'error'
   */
  overflow?: 'error' | 'drop-oldest' | 'drop-newest';
  /**
   * What to do when messages may have been missed. With `'error'` the iterator yields what it holds, then throws
   * `MESSAGES_LOST`.
   * @default 'error'
   */
  onGap?: 'error' | 'continue';
}

/** A union that narrows by `topic`. */
export type MessageOf<Topics, Topic extends TopicOf<Topics>> = Topic extends unknown
  ? Message<Topics[Topic], Topic>
  : never;

export interface PubSubIterator<T> extends AsyncIterableIterator<T> {
  next(): Promise<IteratorResult<T, AnyPayload>>;
  return(value?: unknown): Promise<IteratorResult<T, AnyPayload>>;
  throw(error?: unknown): Promise<IteratorResult<T, AnyPayload>>;
  [Symbol.asyncIterator](): PubSubIterator<T>;
}

export interface PubSubEvents {
  status: [status: PubSubStatus];
  /** Messages may have been missed. The error has the code `MESSAGES_LOST`. */
  gap: [error: Error];
  warning: [warning: Error];
  error: [error: Error];
}
