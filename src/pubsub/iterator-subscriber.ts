import { type Interest, type PushResult, Subscriber } from '../bus/subscriber';
import type { Message } from '../bus/types';
import type { Mailbox } from './mailbox';

export class IteratorSubscriber<T> extends Subscriber {
  constructor(
    interest: Interest,
    private readonly mailbox: Mailbox<T>,
    private readonly project: (message: Message) => T,
  ) {
    super(interest);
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
