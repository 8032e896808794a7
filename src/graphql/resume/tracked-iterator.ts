import type { Bus } from '../../bus/bus';
import { TRAIL_SIGN } from '../../bus/places';
import type { Interest } from '../../bus/subscriber';
import type { Message } from '../../bus/types';
import { isExpired } from '../../channel/cursor';
import type { IteratorRequest } from '../../pubsub/interception';
import { IteratorSubscriber } from '../../pubsub/iterator-subscriber';
import { Mailbox } from '../../pubsub/mailbox';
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

/** One of our iterators, which says what its consumer does with it. From a point, it rereads what that names first. */
export class TrackedIterator<T> implements PubSubIterator<T> {
  /** Pulls that have not settled. */
  pulls = 0;
  readonly #bus: Bus;
  readonly #subscriber: IteratorSubscriber<Item<T>>;
  readonly #items: PubSubIterator<Item<T>>;
  #reread: PubSubIterator<Item<T>> | undefined;
  #mayExpire = false;

  constructor(
    { bus, interest, buffer, project }: IteratorRequest<T>,
    from: Point | undefined,
    /** Without one it is an ordinary iterator. */
    public watcher: IteratorWatcher | undefined,
  ) {
    const { subscriptions } = (this.#bus = bus);
    const { places } = subscriptions;
    const listen = (more: Partial<Interest>, itemOf: (message: Message) => Item<T>): IteratorSubscriber<Item<T>> =>
      new IteratorSubscriber({ ...interest, ...more }, new Mailbox(buffer), itemOf);

    this.#subscriber = listen(from ? { after: from.place } : {}, (message) => {
      const { cursor } = message;
      const place = cursor + (this.#subscriber.replay ?? places).trail;
      return { value: project(message), cursor, place, documents: places.documents, resultsHad: 0 };
    });
    this.#subscriber.joined = () => this.watcher?.waits();
    this.#items = this.#subscriber.iterate(subscriptions);

    if (from && (from.results !== undefined || from.rereadFrom !== undefined)) {
      const last = from.rereadTo ?? from.place.split(TRAIL_SIGN)[0]!;
      // Messages that had no result, and that the channel has overwritten since, were filtered out.
      this.#mayExpire = from.results === undefined;
      this.#reread = listen({ after: last, rereadFrom: from.rereadFrom ?? last }, (message) => {
        const { cursor } = message;
        const resultsHad = cursor === last ? (from.results ?? Infinity) : Infinity;
        return { value: project(message), cursor, place: from.place, documents: places.documents, resultsHad };
      }).iterate(subscriptions);
    }
  }

  /** Whether its consumer has had every message so far, and waits for a live one. */
  get waitsLive(): boolean {
    return this.#subscriber.mailbox.awaited && !this.#subscriber.replay;
  }

  next(): Promise<IteratorResult<T>> {
    this.watcher?.pulled();
    this.pulls++;
    return this.#pull();
  }

  async return(value?: unknown): Promise<IteratorResult<T>> {
    void this.#reread?.return();
    void this.#items.return();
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
    if (this.#reread) {
      return this.#reread
        .next()
        .then((step) => (step.done ? this.#endReread() : this.#onStep(step)), this.#onRereadError);
    }
    const step = this.#items.next().then(this.#onStep, this.#onError);
    this.watcher?.waits();
    return step;
  }

  #endReread(): Promise<IteratorResult<T>> {
    this.#reread = undefined;
    return this.#pull();
  }

  readonly #onStep = (step: IteratorResult<Item<T>>): IteratorResult<T> => {
    this.pulls--;
    if (step.done) {
      this.watcher?.ended(this.#bus);
      return step;
    }
    this.watcher?.took(step.value);
    return { done: false, value: step.value.value };
  };

  readonly #onError = (error: unknown): never => {
    this.pulls--;
    this.watcher?.ended(this.#bus, error);
    throw error;
  };

  readonly #onRereadError = (error: unknown): Promise<IteratorResult<T>> => {
    if (this.#mayExpire && isExpired(error)) return this.#endReread();
    void this.#items.return();
    return this.#onError(error);
  };
}
