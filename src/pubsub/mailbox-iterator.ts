import type { Mailbox } from './mailbox';
import type { PubSubIterator } from './types';

/** An iterator listens from its creation. If it is dropped before its first pull, nobody is left to end it. */
const unpulled = new FinalizationRegistry<{ cancel(): void }>((mailbox) => mailbox.cancel());

/** Written by hand, because an async generator cannot be ended while it waits. */
export class MailboxIterator<T> implements PubSubIterator<T> {
  readonly #mailbox: Mailbox<T>;
  #pulled = false;

  constructor(mailbox: Mailbox<T>) {
    this.#mailbox = mailbox;
    unpulled.register(this, mailbox, this);
  }

  next(): Promise<IteratorResult<T>> {
    if (!this.#pulled) this.#pulled = unpulled.unregister(this);
    return this.#mailbox.next();
  }

  async return(value?: unknown): Promise<IteratorResult<T>> {
    this.#mailbox.cancel();
    return { done: true, value };
  }

  async throw(error?: unknown): Promise<IteratorResult<T>> {
    this.#mailbox.cancel();
    throw error;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}
