import { onAbort } from './abort';
import { realTime } from './time';
import { clearTimeout, nextTick, setImmediate, setTimeout } from './timers';

export interface Deferred<T> {
  promise: Promise<T>;
  resolve: (value: T) => void;
  reject: (error: unknown) => void;
}

/** A promise that is settled from outside, and may be rejected with nobody waiting. */
export function deferred<T = void>(): Deferred<T> {
  const result = {} as Deferred<T>;
  result.promise = new Promise<T>((resolve, reject) => Object.assign(result, { resolve, reject }));
  result.promise.catch(ignore);
  return result;
}

export function ignore(): void {}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(ms: number, signal: AbortSignal, { keepAlive = true, time = realTime } = {}): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = (): void => {
      time.clearTimeout(timer);
      unlisten();
      resolve();
    };
    const timer = time.setTimeout(wake, ms);
    if (!keepAlive) timer.unref();
    const unlisten = onAbort(signal, wake);
  });
}

/** Stops waiting for `work` when `ms` have passed or `signal` aborts. The work itself goes on. */
export function within<T>(work: Promise<T>, ms: number, late: () => Error, signal?: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const release = (): void => {
      clearTimeout(timer);
      unlisten?.();
    };
    const fail = (error: Error): void => {
      release();
      reject(error);
    };
    const abort = (): void => fail(signal!.reason as Error);
    // If this process was blocked, the timer fires before a reply in the socket is read. So wait one more turn.
    const timer = ms === Infinity ? undefined : setTimeout(() => setImmediate(() => fail(late())), ms);
    work.then((value) => {
      release();
      resolve(value);
    }, fail);
    const unlisten = signal && onAbort(signal, abort);
    if (signal?.aborted) abort();
  });
}

/** Waits for `work` to settle, for at most `ms` and not past `signal`. */
export function settleWithin(work: Promise<unknown>, ms: number, signal?: AbortSignal): Promise<void> {
  return within(work, ms, () => new Error('late'), signal).then(ignore, ignore);
}

/** Resolves after the pending promise callbacks have run, so that the calls they make can join one batch. */
export function afterMicrotasks(): Promise<void> {
  return new Promise((resolve) => void Promise.resolve().then(() => nextTick(resolve)));
}

/** Caches the promise of `load`, so that all callers share one run. After a failure or `forget`, it loads again. */
export class CachedPromise<T> {
  #promise: Promise<T> | undefined;
  #value: T | undefined;

  /** A cached result is dropped when `isValid` returns false for it. */
  constructor(
    private readonly load: () => Promise<T>,
    private readonly isValid?: (value: T) => boolean,
  ) {}

  /** The result, if it is there already. */
  get value(): T | undefined {
    this.#forgetInvalid();
    return this.#value;
  }

  get(): Promise<T> {
    this.#forgetInvalid();
    if (this.#promise) return this.#promise;
    const promise = (this.#promise = this.load());
    promise.then(
      (value) => {
        if (this.#promise === promise) this.#value = value;
      },
      () => {
        if (this.#promise === promise) this.#promise = undefined;
      },
    );
    return promise;
  }

  /** Drops a finished result. A load that is still running is fresh enough, and is kept. */
  forget(): void {
    if (this.#value !== undefined) this.#promise = this.#value = undefined;
  }

  #forgetInvalid(): void {
    if (this.#value !== undefined && this.isValid?.(this.#value) === false) this.forget();
  }
}
