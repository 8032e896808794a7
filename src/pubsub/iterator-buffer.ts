import { onAbort } from '../base/abort';
import { MongodbEventsError } from '../base/errors';
import { Fifo } from '../base/fifo';
import { HEAP_SHARE, inMib } from '../base/heap';
import type { PushResult } from '../bus/subscriber';
import { bufferMemory, type TrackedQueue, type Allocation } from './buffer-memory';
import type { IteratorOptions } from './types';

export type BufferOptions = Required<Pick<IteratorOptions, 'bufferSize' | 'bufferBytes' | 'overflow' | 'onGap'>> &
  Pick<IteratorOptions, 'signal'>;

interface Pull<T> {
  resolve: (result: IteratorResult<T>) => void;
  reject: (error: unknown) => void;
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

/** An item whose producer wants to know when the consumer takes it. */
export class ObservedItem<T> {
  constructor(
    readonly item: T,
    readonly onTaken: () => void,
  ) {}
}

type Buffered<T> = T | ObservedItem<T>;

/** The bounded queue between a producer that never waits and an iterator's consumer. A subclass may yield `Out`. */
export class IteratorBuffer<T, Out = T> implements TrackedQueue {
  /** Called once, when the buffer stops accepting items. */
  onEnd: (() => void) | undefined;
  heldBytes = 0;
  #open = true;
  #error: Error | undefined;
  #items: Fifo<Buffered<T>> | undefined;
  /** One for each item, unless there is no bound in bytes. */
  #allocations: Fifo<Allocation> | undefined;
  #holdsReplay = false;
  #pull: Pull<Out> | undefined;
  /** Pulls behind `#pull`. Few consumers call `next()` again before it has settled. */
  #laterPulls: Pull<Out>[] | undefined;
  #onDrained: (() => void) | undefined;
  /** False once the producer has yielded to the consumer and the consumer has not pulled since. */
  #responsive = true;
  #unlisten: (() => void) | undefined;

  constructor(private readonly options: BufferOptions) {
    const { signal } = options;
    if (signal?.aborted) this.#open = false;
    else if (signal) this.#unlisten = onAbort(signal, () => this.cancel());
  }

  get open(): boolean {
    return this.#open;
  }

  /** Whether the buffer is empty and the consumer is waiting. */
  get awaited(): boolean {
    return this.#pull !== undefined;
  }

  /** `origin` is the object that the item keeps in memory. It is the same for all buffers that get the item. */
  push(item: Buffered<T>, origin: object): PushResult {
    if (this.#open && this.#resolvePull(item)) return 'taken';
    if (!this.#isFull()) {
      this.#hold(item, this.#hasByteLimit ? bufferMemory.liveAllocation(origin) : undefined);
      if (!this.#isFull() || !this.#responsive) return 'taken';
      this.#responsive = false;
      return 'full';
    }
    const { bufferSize, bufferBytes, overflow } = this.options;
    if (overflow === 'error') {
      const [behind, option] =
        this.heldBytes >= bufferBytes
          ? [`${bufferBytes} bytes`, 'bufferBytes']
          : [`${bufferSize} messages`, 'bufferSize'];
      this.end(overflowed(`fell ${behind} behind. Pull faster, raise ${option}, or choose another overflow policy.`));
    } else if (overflow === 'drop-oldest') {
      while (this.#isFull()) this.#shift();
      this.#hold(item, this.#hasByteLimit ? bufferMemory.liveAllocation(origin) : undefined);
    }
    return 'dropped';
  }

  /** Adds a replayed item and ignores the limits. The replay limits itself by waiting for `drained`. */
  add(item: Buffered<T>, origin: object): void {
    if (!this.#open || this.#resolvePull(item)) return;
    this.#holdsReplay = true;
    this.#hold(item, this.#hasByteLimit ? bufferMemory.replayedAllocation(origin) : undefined);
  }

  evictAll(): void {
    const mayDrop = this.options.overflow !== 'error' && !this.#holdsReplay;
    this.#discard();
    if (mayDrop) return;
    const error = overflowed(
      `fell behind while this process's iterators held ${inMib(HEAP_SHARE)}, a quarter of its heap. Pull faster, or enlarge the heap.`,
    );
    if (this.#open) this.end(error);
    else this.#error = error;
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
    this.#discard();
    this.#error = undefined;
    this.end();
  }

  next(): Promise<IteratorResult<Out>> {
    this.#responsive = true;
    if (this.#items?.length) {
      const value = this.#shift();
      if (this.#onDrained && this.#items.length === 0) {
        this.#onDrained();
        this.#onDrained = undefined;
      }
      return Promise.resolve(this.#resultOf(value));
    }
    if (this.#open) {
      return new Promise((resolve, reject) => {
        if (this.#pull) (this.#laterPulls ??= []).push({ resolve, reject });
        else this.#pull = { resolve, reject };
      });
    }
    const error = this.#error;
    this.#error = undefined;
    return this.toEndResult(error);
  }

  protected toResult(item: T): IteratorResult<Out> {
    return { done: false, value: item as unknown as Out };
  }

  protected toEndResult(error: Error | undefined): Promise<IteratorResult<Out>> {
    return error ? Promise.reject(error) : Promise.resolve(DONE);
  }

  get #hasByteLimit(): boolean {
    return this.options.bufferBytes < Infinity;
  }

  #isFull(): boolean {
    return (this.#items?.length ?? 0) >= this.options.bufferSize || this.heldBytes >= this.options.bufferBytes;
  }

  #resultOf(held: Buffered<T>): IteratorResult<Out> {
    if (!(held instanceof ObservedItem)) return this.toResult(held);
    held.onTaken();
    return this.toResult(held.item);
  }

  #resolvePull(item: Buffered<T>): boolean {
    const pull = this.#takePull();
    pull?.resolve(this.#resultOf(item));
    return pull !== undefined;
  }

  #hold(item: Buffered<T>, allocation: Allocation | undefined): void {
    if (!this.#open) return;
    (this.#items ??= new Fifo()).push(item);
    if (!allocation) return;
    (this.#allocations ??= new Fifo()).push(allocation);
    if (this.#allocations.length === 1) bufferMemory.register(this);
    // The messages of a replayed document share one allocation.
    if (!this.#holdsReplay || this.#allocations.length === 1) this.heldBytes += allocation.bytes;
    bufferMemory.hold(allocation);
  }

  #shift(): Buffered<T> {
    const item = this.#items!.shift()!;
    const allocation = this.#allocations?.shift();
    if (allocation) bufferMemory.release(allocation);
    if (allocation && !this.#holdsReplay) this.heldBytes -= allocation.bytes;
    if (this.#items!.length === 0) {
      this.#holdsReplay = false;
      this.heldBytes = 0;
      bufferMemory.unregister(this);
    }
    return item;
  }

  #discard(): void {
    while (this.#items?.length) this.#shift();
  }

  #takePull(): Pull<Out> | undefined {
    const pull = this.#pull;
    this.#pull = this.#laterPulls?.shift();
    return pull;
  }
}

function overflowed(how: string): Error {
  return new MongodbEventsError('SUBSCRIBER_OVERFLOW', `The subscriber ${how}`);
}
