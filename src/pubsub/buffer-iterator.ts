import type { IteratorBuffer } from './iterator-buffer';
import type { PubSubIterator } from './types';

/** An iterator listens from its creation. If it is garbage-collected without `return()`, this unsubscribes it. */
const dropped = new FinalizationRegistry<Pick<IteratorBuffer<unknown>, 'awaited' | 'cancel'>>((buffer) => {
  if (!buffer.awaited) buffer.cancel();
});

/** Written by hand, because an async generator cannot be ended while it waits. */
export class BufferIterator<T> implements PubSubIterator<T> {
  readonly #buffer: IteratorBuffer<T>;

  constructor(buffer: IteratorBuffer<T>) {
    this.#buffer = buffer;
    dropped.register(this, buffer);
  }

  next(): Promise<IteratorResult<T>> {
    return this.#buffer.next();
  }

  async return(value?: unknown): Promise<IteratorResult<T>> {
    this.#buffer.cancel();
    return { done: true, value };
  }

  async throw(error?: unknown): Promise<IteratorResult<T>> {
    this.#buffer.cancel();
    throw error;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
