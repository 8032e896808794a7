import { MongodbEventsError } from '../base/errors';
import { Fifo } from '../base/fifo';
import type { PushResult } from '../bus/subscriber';
import type { IteratorOptions, PubSubIterator } from './types';

export type BufferOptions = Required<Pick<IteratorOptions, 'bufferSize' | 'overflow' | 'onGap'>> &
  Pick<IteratorOptions, 'signal'>;

interface Pull<T> {
  resolve: (result: IteratorResult<T>) => void;
  reject: (error: unknown) => void;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/** The bounded queue between a producer that never waits and an iterator's consumer. A subclass may hand over `Out`. */
export class Mailbox<T, Out = T> {
  /** Called once, when the mailbox takes no more. */
  onEnd: (() => void) | undefined;
  #open = true;
  #error: Error | undefined;
  #items: Fifo<T> | undefined;
  #pull: Pull<Out> | undefined;
  /** Pulls behind `#pull`. Few consumers call `next()` again before it has settled. */
  #laterPulls: Pull<Out>[] | undefined;
  #onDrained: (() => void) | undefined;
  /** False once the consumer has been given a turn and has not used it. */
  #responsive = true;
  #unlisten: (() => void) | undefined;

  constructor(private readonly options: BufferOptions) {
    const { signal } = options;
    if (signal?.aborted) {
      this.#open = false;
    } else if (signal) {
      const cancel = (): void => this.cancel();
      signal.addEventListener('abort', cancel);
      this.#unlisten = () => signal.removeEventListener('abort', cancel);
    }
  }

  get open(): boolean {
    return this.#open;
  }

  /** Whether the consumer has had everything, and waits for more. */
  get awaited(): boolean {
    return this.#pull !== undefined;
  }

  push(item: T): PushResult {
    const { bufferSize, overflow } = this.options;
    if ((this.#items?.length ?? 0) < bufferSize) {
      this.add(item);
      if (this.#items?.length !== bufferSize || !this.#responsive) return 'taken';
      this.#responsive = false;
      return 'full';
    }
    if (overflow === 'error') {
      const fix = 'Pull faster, raise bufferSize, or choose another overflow policy.';
      this.end(
        new MongodbEventsError('SUBSCRIBER_OVERFLOW', `The subscriber fell ${bufferSize} messages behind. ${fix}`),
      );
    } else if (overflow === 'drop-oldest') {
      this.#items!.shift();
      this.#items!.push(item);
    }
    return 'dropped';
  }

  /** Takes an item whatever `bufferSize` is. The producer bounds itself by `drained`. */
  add(item: T): void {
    if (!this.#open) return;
    const pull = this.#takePull();
    if (pull) pull.resolve(this.handOver(item));
    else (this.#items ??= new Fifo()).push(item);
  }

  drained(): Promise<void> | undefined {
    if (!this.#open || !this.#items?.length) return undefined;
    return new Promise((resolve) => (this.#onDrained = resolve));
  }

  gap(error: Error): void {
    if (this.options.onGap === 'error') this.end(error);
  }

  /** The consumer still gets what is held, and then the error if there is one. */
  end(error?: Error): void {
    if (!this.#open) return;
    this.#open = false;
    this.#error = error;
    this.#unlisten?.();
    this.#onDrained?.();
    this.onEnd?.();
    this.onEnd = undefined;
    for (let pull = this.#takePull(); pull; pull = this.#takePull()) this.next().then(pull.resolve, pull.reject);
  }

  /** The consumer has left. */
  cancel(): void {
    this.#items = this.#error = undefined;
    this.end();
  }

  next(): Promise<IteratorResult<Out>> {
    this.#responsive = true;
    if (this.#items?.length) {
      const value = this.#items.shift()!;
      if (this.#onDrained && this.#items.length === 0) {
        this.#onDrained();
        this.#onDrained = undefined;
      }
      return Promise.resolve(this.handOver(value));
    }
    if (this.#open) {
      return new Promise((resolve, reject) => {
        if (this.#pull) (this.#laterPulls ??= []).push({ resolve, reject });
        else this.#pull = { resolve, reject };
      });
    }
    const error = this.#error;
    this.#error = undefined;
    return this.handOverEnd(error);
  }

  protected handOver(item: T): IteratorResult<Out> {
    return { done: false, value: item as unknown as Out };
  }

  protected handOverEnd(error: Error | undefined): Promise<IteratorResult<Out>> {
    return error ? Promise.reject(error) : Promise.resolve(DONE);
  }

  #takePull(): Pull<Out> | undefined {
    const pull = this.#pull;
    this.#pull = this.#laterPulls?.shift();
    return pull;
  }
}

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
