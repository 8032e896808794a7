/* eslint-disable @typescript-eslint/no-explicit-any -- Untyped topics take any payload, as in every other engine. */
export type AnyPayload = any;
/* eslint-enable @typescript-eslint/no-explicit-any */

/** All subscribers in a process share one message and its payload. Do not change them. */
export interface Message<Payload = AnyPayload, Topic extends string = string> {
  topic: Topic;
  payload: Payload;
  /** Pass it as `after`, in any process, to continue after this message. */
  cursor: string;
  /** When it was published, by the database's clock. */
  publishedAt: Date;
  /** The publishing instance's `name`, if it has one. */
  sentBy?: string;
  /** Set when a schedule published the message. */
  schedule?: { key: string; scheduledFor: Date };
}

export type PubSubStatus = 'connecting' | 'ready' | 'reconnecting' | 'closed';

export type ConnectionListener = (event: string, data: AnyPayload) => unknown;

export interface PubSubHealth {
  /** Whether the primary has answered in time, the status is `'ready'`, and `close` has not been called. */
  ok: boolean;
  status: PubSubStatus;
  /** How long the check took. */
  latencyMs: number;
  /** Why `ok` is false. It may name a host, but never a password. */
  error?: string;
}

export interface PubSubStats {
  /** Publishes that the database has acknowledged. */
  published: number;
  /** Messages handed to subscribers, counted once for each. */
  delivered: number;
  /** Messages that a full iterator had no room for. */
  dropped: number;
  gaps: number;
  reconnects: number;
  subscribers: number;
  /** Publishes that are waiting for the database. */
  backlog: number;
}
