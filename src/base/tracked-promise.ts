import { ignore } from './async';

/** A promise that records whether anybody has awaited it or attached a handler. */
export class TrackedPromise<T> extends Promise<T> {
  static override readonly [Symbol.species] = Promise;
  isHandled = false;
  /** The original promise. Awaiting it does not count as handling. */
  source!: Promise<T>;

  static of<T>(source: Promise<T>): TrackedPromise<T> {
    const watched = new TrackedPromise<T>((resolve) => resolve(source));
    watched.catch(ignore);
    return Object.assign(watched, { source, isHandled: false });
  }

  override then<A = T, B = never>(
    onValue?: ((value: T) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.isHandled = true;
    return super.then(onValue, onError);
  }
}
