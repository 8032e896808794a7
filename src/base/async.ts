import { setMaxListeners } from 'node:events';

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

/** A controller whose signal any number of loops may wait on. */
export function lifetime(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}

/** Resolves after `ms`, or as soon as `signal` aborts. */
export function sleep(ms: number, signal: AbortSignal, { keepAlive = true } = {}): Promise<void> {
  if (signal.aborted) return Promise.resolve();
  return new Promise((resolve) => {
    const wake = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, ms);
    if (!keepAlive) timer.unref();
    signal.addEventListener('abort', wake);
  });
}

/** Stops waiting for `work` when `ms` have passed or `signal` aborts. The work itself goes on. */
export function within<T>(work: Promise<T>, ms: number, late: () => Error, signal?: AbortSignal): Promise<T> {
  return new Promise((resolve, reject) => {
    const release = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
    };
    const fail = (error: Error): void => {
      release();
      reject(error);
    };
    const abort = (): void => fail(signal!.reason as Error);
    // After a stall of this process the timer fires first, though the reply may be waiting in the socket.
    const timer = setTimeout(() => setImmediate(() => fail(late())), ms);
    work.then((value) => {
      release();
      resolve(value);
    }, fail);
    if (signal?.aborted) abort();
    else signal?.addEventListener('abort', abort);
  });
}

/** Waits for `work` to settle, for at most `ms`. */
export function settleWithin(work: Promise<unknown>, ms: number): Promise<void> {
  return within(work, ms, () => new Error('late')).then(ignore, ignore);
}

/** Resolves once the promise callbacks that are due have run, so that their calls can join one batch. */
export function afterMicrotasks(): Promise<void> {
  return new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)));
}

/** Shares one run of `load` and its result among callers. A failure, or `forget`, makes the next caller run it again. */
export class Shared<T> {
  #promise: Promise<T> | undefined;
  #value: T | undefined;

  constructor(private readonly load: () => Promise<T>) {}

  /** The result, if it is there already. */
  get value(): T | undefined {
    return this.#value;
  }

  get(): Promise<T> {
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

  /** Drops a finished result. A run that is under way is fresh enough, and stays shared. */
  forget(): void {
    if (this.#value !== undefined) this.#promise = this.#value = undefined;
  }
}
