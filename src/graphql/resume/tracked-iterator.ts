import type { Bus } from '../../bus/bus';
import { WINDOW_SEPARATOR } from '../../bus/position-tracker';
import type { Message } from '../../bus/types';
import { isExpired } from '../../channel/cursor';
import type { IteratorRequest } from '../../pubsub/interception';
import { IteratorSubscriber } from '../../pubsub/iterator-subscriber';
import { type BufferOptions, IteratorBuffer } from '../../pubsub/iterator-buffer';
import type { PubSubIterator } from '../../pubsub/types';
import type { ResumePoint, TakenMessage } from './progress';

export interface IteratorWatcher {
  pulled(): void;
  messageTaken(message: TakenMessage): void;
  /** Its consumer may now be waiting for a live message. */
  waiting(): void;
  /** Called before the consumer learns that the iterator has ended. */
  ended(bus: Bus, error?: unknown): void;
}

interface Item<T> extends TakenMessage {
  value: T;
}

/** Live subscribers get a message one after another, so they can share one item for it. */
let latest: { message: Message; item: Item<unknown> } | undefined;

/** Notifies the watcher as each message is taken. Doing that in an extra promise would make each result 10% slower. */
class TrackedBuffer<T> extends IteratorBuffer<Item<T>, T> {
  constructor(
    bufferOptions: BufferOptions,
    private readonly owner: TrackedIterator<T>,
    private readonly atEnd: (error: Error | undefined) => Promise<IteratorResult<T>> | undefined,
  ) {
    super(bufferOptions);
  }

  protected override toResult(item: Item<T>): IteratorResult<T> {
    this.owner.watcher?.messageTaken(item);
    return { done: false, value: item.value };
  }

  protected override toEndResult(error: Error | undefined): Promise<IteratorResult<T>> {
    return this.atEnd(error) ?? super.toEndResult(error);
  }
}

/**
 * An iterator that reports what its consumer does. When it resumes, it first rereads the messages that the point names.
 */
export class TrackedIterator<T> implements PubSubIterator<T> {
  readonly #bus: Bus;
  readonly #subscriber: IteratorSubscriber<Item<T>, T>;
  /** The subscriber's buffer, or the buffer of the reread while that lasts. */
  #buffer: TrackedBuffer<T>;
  #pulled = false;

  constructor(
    request: IteratorRequest<T>,
    from: ResumePoint | undefined,
    /** Without a watcher, this is an ordinary iterator. */
    public watcher: IteratorWatcher | undefined,
  ) {
    const { bus, interest, bufferOptions, project } = request;
    const { positions } = (this.#bus = bus);
    this.#buffer = new TrackedBuffer(bufferOptions, this, (error) => void this.watcher?.ended(bus, error));
    const itemOf = (message: Message): Item<T> => {
      const { replay } = this.#subscriber;
      const value = project(message);
      if (latest?.message === message && latest.item.value === value) return latest.item as Item<T>;
      const { cursor } = message;
      const item = {
        value,
        cursor,
        position: cursor + (replay ?? positions).windowSuffix,
        documents: positions.documents,
        replayed: replay !== undefined,
        resultsSent: 0,
      };
      latest = { message, item };
      return item;
    };
    this.#subscriber = new IteratorSubscriber(
      { ...interest, after: from?.position ?? interest.after },
      this.#buffer,
      itemOf,
    );
    this.#subscriber.joined = () => this.watcher?.waiting();
    this.#subscriber.listen(bus);
    if (from && (from.results !== undefined || from.rereadFrom !== undefined)) this.#reread(request, from);
  }

  /** Whether a pull is waiting for a message. */
  get awaited(): boolean {
    return this.#buffer.awaited;
  }

  /** Whether its consumer has had every message so far, and waits for a live one. */
  get waitsLive(): boolean {
    return this.#subscriber.buffer.awaited && !this.#subscriber.replay;
  }

  /** Call it when the run is over. An iterator that was never pulled is ended, since nobody else will do that. */
  release(): void {
    this.watcher = undefined;
    if (!this.#pulled) void this.return();
  }

  next(): Promise<IteratorResult<T>> {
    this.#pulled = true;
    this.watcher?.pulled();
    return this.#pull();
  }

  async return(value?: unknown): Promise<IteratorResult<T>> {
    this.#subscriber.buffer.cancel();
    this.#buffer.cancel();
    this.watcher?.ended(this.#bus);
    return { done: true, value };
  }

  async throw(error?: unknown): Promise<IteratorResult<T>> {
    await this.return();
    throw error;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #pull(): Promise<IteratorResult<T>> {
    const step = this.#buffer.next();
    if (this.#buffer.awaited) this.watcher?.waiting();
    return step;
  }

  #reread({ bus, interest, bufferOptions, project }: IteratorRequest<T>, from: ResumePoint): void {
    const live = this.#buffer;
    const last = from.rereadTo ?? from.position.split(WINDOW_SEPARATOR)[0]!;
    this.#buffer = new TrackedBuffer(bufferOptions, this, (error) => {
      // If the messages to reread had no result and have expired since, assume that they were filtered out.
      if (bus.closed || (error && !(from.results === undefined && isExpired(error)))) {
        live.cancel();
        return void this.watcher?.ended(bus, error);
      }
      this.#buffer = live;
      return this.#pull();
    });
    const itemOf = (message: Message): Item<T> => {
      const { cursor } = message;
      const resultsSent = cursor === last ? (from.results ?? Infinity) : Infinity;
      return {
        value: project(message),
        cursor,
        position: from.position,
        documents: bus.positions.documents,
        replayed: true,
        resultsSent,
      };
    };
    new IteratorSubscriber(
      { ...interest, after: last, rereadFrom: from.rereadFrom ?? last },
      this.#buffer,
      itemOf,
    ).listen(bus);
  }
}
