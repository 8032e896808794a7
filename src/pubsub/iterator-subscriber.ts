import { type Interest, type PushResult, Subscriber } from '../bus/subscriber';
import type { Subscriptions } from '../bus/subscriptions';
import type { Message } from '../bus/types';
import { type Mailbox, MailboxIterator } from './mailbox';
import type { PubSubIterator } from './types';

export class IteratorSubscriber<T> extends Subscriber {
  constructor(
    interest: Interest,
    readonly mailbox: Mailbox<T>,
    private readonly project: (message: Message) => T,
  ) {
    super(interest);
  }

  /** Starts to listen, and stops when the iterator is ended. */
  iterate(subscriptions: Subscriptions): PubSubIterator<T> {
    if (this.mailbox.open) {
      this.mailbox.onEnd = () => subscriptions.remove(this);
      void subscriptions.add(this);
    }
    return new MailboxIterator(this.mailbox);
  }

  deliver(message: Message): PushResult {
    return this.mailbox.push(this.project(message));
  }

  backfill(message: Message): void {
    this.mailbox.add(this.project(message));
  }

  drained(): Promise<void> | undefined {
    return this.mailbox.drained();
  }

  gap(error: Error): void {
    this.mailbox.gap(error);
  }

  end(error?: Error): void {
    this.mailbox.end(error);
  }
}
