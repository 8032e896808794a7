import type { AsyncLocalStorage } from 'node:async_hooks';
import type { Bus } from '../bus/bus';
import type { Interest } from '../bus/subscriber';
import type { Message } from '../bus/types';
import type { BufferOptions } from './iterator-buffer';
import type { PubSubIterator } from './types';

export interface IteratorRequest<T> {
  bus: Bus;
  interest: Interest;
  bufferOptions: BufferOptions;
  project: (message: Message) => T;
}

/** Intercepts the subscriptions that a resolver makes, so that resuming needs no change to the resolver. */
export interface Interceptor {
  /** Creates the iterator instead of MongodbPubSub. */
  iterator<T>(request: IteratorRequest<T>): PubSubIterator<T>;
  /** A subscription with a callback was made. */
  callback(bus: Bus): void;
  /** The resolver watches a job. That begins with the job's current record, and so needs no replay. */
  watch?(records: AsyncIterator<unknown>): void;
}

/** Timers and sockets that are created in a scope keep it for their whole life, so it is emptied when it closes. */
export interface Scope {
  interceptor: Interceptor | undefined;
}

export interface Scopes {
  storage: AsyncLocalStorage<Scope>;
  open: number;
}

/** A global, so that the ES module and CommonJS builds share it. It is created when the first subscription resumes. */
export const SCOPES = Symbol.for('graphql-mongodb-events.scopes');

export function currentInterceptor(): Interceptor | undefined {
  return (globalThis as { [SCOPES]?: Scopes })[SCOPES]?.storage.getStore()?.interceptor;
}
