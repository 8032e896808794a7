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

/** Hears of the subscriptions that a resolver makes. That is how resuming needs no change to the resolver. */
export interface Interceptor {
  /** Makes the iterator in place of the MongodbPubSub. */
  iterator<T>(request: IteratorRequest<T>): PubSubIterator<T>;
  /** A subscription with a callback was made. */
  callback(bus: Bus): void;
  /** A job is watched, which begins with its present record and so needs no replay. */
  watch?(records: AsyncIterator<unknown>): void;
}

/** Timers and sockets that were made in a scope keep it for their whole life, so it is emptied when it is over. */
export interface Scope {
  interceptor: Interceptor | undefined;
}

export interface Scopes {
  storage: AsyncLocalStorage<Scope>;
  open: number;
}

/** Global, so that both builds of the library share it. It is not there until something resumes. */
export const SCOPES = Symbol.for('graphql-mongodb-events.scopes');

export function currentInterceptor(): Interceptor | undefined {
  return (globalThis as { [SCOPES]?: Scopes })[SCOPES]?.storage.getStore()?.interceptor;
}
