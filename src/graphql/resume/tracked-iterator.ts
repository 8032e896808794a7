import type { Bus } from '../../bus/bus';
import { TRAIL_SIGN } from '../../bus/places';
import type { Message } from '../../bus/types';
import { isExpired } from '../../channel/cursor';
import type { IteratorRequest } from '../../pubsub/interception';
import { IteratorSubscriber } from '../../pubsub/iterator-subscriber';
import { type BufferOptions, Mailbox } from '../../pubsub/mailbox';
import type { PubSubIterator } from '../../pubsub/types';
import type { Point, Taken } from './progress';

export interface IteratorWatcher {
  pulled(): void;
  took(message: Taken): void;
  /** Its consumer may now be waiting for a live message. */
  waits(): void;
  /** Is called before the consumer learns of it. */
  ended(bus: Bus, error?: unknown): void;
}

interface Item<T> extends Taken {
  value: T;
}

/** All live subscribers get a message one after the other, and can share its item. */
let latest: { message: Message; item: Item<unknown> } | undefined;

/** It tells of a message as it hands that over, because a promise in between would cost each result a tenth more. */
class WatchedMailbox<T> extends Mailbox<Item<T>, T> {
  constructor(
    buffer: BufferOptions,
    private readonly owner: TrackedIterator<T>,
    private readonly atEnd: (error: Error | undefined) => Promise<IteratorResult<T>> | undefined,
  ) {
    super(buffer);
  }

  protected override handOver(item: Item<T>): IteratorResult<T> {
    this.owner.watcher?.took(item);
    return { done: false, value: item.value };
  }

  protected override handOverEnd(error: Error | undefined): Promise<IteratorResult<T>> {
    return this.atEnd(error) ?? super.handOverEnd(error);
  }
}

/** One of our iterators, which says what its consumer does with it. From a point, it rereads what that names first. */
export class TrackedIterator<T> implements PubSubIterator<T> {
  readonly #bus: Bus;
  readonly #subscriber: IteratorSubscriber<Item<T>, T>;
  /** That of the subscriber, or of the reread while that lasts. */
  #mailbox: WatchedMailbox<T>;
  #pulled = false;

  constructor(
    request: IteratorRequest<T>,
    from: Point | undefined,
    /** Without one it is an ordinary iterator. */
    public watcher: IteratorWatcher | undefined,
  ) {
    const { bus, interest, buffer, project } = request;
    const { places } = (this.#bus = bus).subscriptions;
    this.#mailbox = new WatchedMailbox(buffer, this, (error) => void this.watcher?.ended(bus, error));
    const itemOf = (message: Message): Item<T> => {
      const { replay } = this.#subscriber;
      const value = project(message);
      if (latest?.message === message && latest.item.value === value) return latest.item as Item<T>;
      const { cursor } = message;
      const item = {
        value,
        cursor,
        place: cursor + (replay ?? places).trail,
        documents: places.documents,
        replayed: replay !== undefined,
        resultsHad: 0,
      };
      latest = { message, item };
      return item;
    };
    this.#subscriber = new IteratorSubscriber(
      { ...interest, after: from?.place ?? interest.after },
      this.#mailbox,
      itemOf,
    );
    this.#subscriber.joined = () => this.watcher?.waits();
    this.#subscriber.listen(bus.subscriptions);
    if (from && (from.results !== undefined || from.rereadFrom !== undefined)) this.#reread(request, from);
  }

  /** Whether a pull is waiting for a message. */
  get awaited(): boolean {
    return this.#mailbox.awaited;
  }

  /** Whether its consumer has had every message so far, and waits for a live one. */
  get waitsLive(): boolean {
    return this.#subscriber.mailbox.awaited && !this.#subscriber.replay;
  }

  /** Its run is over. If nothing has pulled it by now, nobody is left to end it. */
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
    this.#subscriber.mailbox.cancel();
    this.#mailbox.cancel();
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
    const step = this.#mailbox.next();
    if (this.#mailbox.awaited) this.watcher?.waits();
    return step;
  }

  #reread({ bus, interest, buffer, project }: IteratorRequest<T>, from: Point): void {
    const { subscriptions } = bus;
    const live = this.#mailbox;
    const last = from.rereadTo ?? from.place.split(TRAIL_SIGN)[0]!;
    this.#mailbox = new WatchedMailbox(buffer, this, (error) => {
      // Messages that had no result, and that the channel has overwritten since, were filtered out.
      if (subscriptions.closed || (error && !(from.results === undefined && isExpired(error)))) {
        live.cancel();
        return void this.watcher?.ended(bus, error);
      }
      this.#mailbox = live;
      return this.#pull();
    });
    const itemOf = (message: Message): Item<T> => {
      const { cursor } = message;
      const resultsHad = cursor === last ? (from.results ?? Infinity) : Infinity;
      return {
        value: project(message),
        cursor,
        place: from.place,
        documents: subscriptions.places.documents,
        replayed: true,
        resultsHad,
      };
    };
    new IteratorSubscriber(
      { ...interest, after: last, rereadFrom: from.rereadFrom ?? last },
      this.#mailbox,
      itemOf,
    ).listen(subscriptions);
  }
}
