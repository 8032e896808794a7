import type { Bus } from '../bus/bus';
import { type Observer, observeReceipt } from '../bus/observer';
import { type Interest, type PushResult, Subscriber } from '../bus/subscriber';
import type { Message } from '../bus/types';
import { ObservedItem, type IteratorBuffer } from './iterator-buffer';

export class IteratorSubscriber<T, Out = T> extends Subscriber {
  constructor(
    interest: Interest,
    readonly buffer: IteratorBuffer<T, Out>,
    private readonly project: (message: Message) => T,
  ) {
    super(interest);
  }

  /** Listens until the buffer ends. */
  listen(bus: Bus): void {
    if (!this.buffer.open) return;
    this.buffer.onEnd = () => bus.unsubscribe(this);
    void bus.subscribe(this);
  }

  deliver(message: Message, observer?: Observer): PushResult {
    return this.buffer.push(this.#itemOf(message, observer), message);
  }

  backfill(message: Message, origin: object, observer?: Observer): void {
    this.buffer.add(this.#itemOf(message, observer), origin);
  }

  drained(): Promise<void> | undefined {
    return this.buffer.drained();
  }

  gap(error: Error): void {
    this.buffer.gap(error);
  }

  end(error?: Error): void {
    this.buffer.end(error);
  }

  #itemOf(message: Message, observer: Observer | undefined): T | ObservedItem<T> {
    const item = this.project(message);
    return observer ? new ObservedItem(item, () => observeReceipt(observer, message)) : item;
  }
}
