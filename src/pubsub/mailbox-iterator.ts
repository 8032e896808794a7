import type { Mailbox } from './mailbox';
import type { PubSubIterator } from './types';

/** An iterator listens from its creation. If it is dropped, nobody is left to end it or to empty it. */
const dropped = new FinalizationRegistry<Pick<Mailbox<unknown>, 'awaited' | 'cancel'>>((mailbox) => {
  if (!mailbox.awaited) mailbox.cancel();
});

/** Written by hand, because an async generator cannot be ended while it waits. */
export class MailboxIterator<T> implements PubSubIterator<T> {
  readonly #mailbox: Mailbox<T>;

  constructor(mailbox: Mailbox<T>) {
    this.#mailbox = mailbox;
    dropped.register(this, mailbox);
  }

  next(): Promise<IteratorResult<T>> {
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
