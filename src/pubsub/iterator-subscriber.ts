import { type Observer, observeReceipt } from '../bus/observer';
import { type Interest, type PushResult, Subscriber } from '../bus/subscriber';
import type { Subscriptions } from '../bus/subscriptions';
import type { Message } from '../bus/types';
import { Announced, type Mailbox } from './mailbox';

export class IteratorSubscriber<T, Out = T> extends Subscriber {
  constructor(
    interest: Interest,
    readonly mailbox: Mailbox<T, Out>,
    private readonly project: (message: Message) => T,
  ) {
    super(interest);
  }

  /** Listens until the mailbox is ended. */
  listen(subscriptions: Subscriptions): void {
    if (!this.mailbox.open) return;
    this.mailbox.onEnd = () => subscriptions.remove(this);
    void subscriptions.add(this);
  }

  deliver(message: Message, observer?: Observer): PushResult {
    return this.mailbox.push(this.#itemOf(message, observer), message);
  }

  backfill(message: Message, origin: object, observer?: Observer): void {
    this.mailbox.add(this.#itemOf(message, observer), origin);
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

  #itemOf(message: Message, observer: Observer | undefined): T | Announced<T> {
    const item = this.project(message);
    return observer ? new Announced(item, () => observeReceipt(observer, message)) : item;
  }
}
