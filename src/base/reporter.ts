import type { EventEmitter } from 'node:events';
import { detach } from './async-context';
import { toError } from './errors';
import { LruCache } from './lru-cache';

const MAX_REMEMBERED = 1000;

type Listener = (...args: unknown[]) => unknown;

/** Emits an object's events so that neither a throwing listener nor a missing one can end the process. */
export class Reporter {
  readonly #warned = new LruCache<string, true>(MAX_REMEMBERED);

  constructor(private readonly emitter: Pick<EventEmitter, 'rawListeners' | 'listenerCount'>) {}

  emit(event: string, ...args: unknown[]): void {
    for (const listener of this.emitter.rawListeners(event) as Listener[]) {
      this.call(() => listener.apply(this.emitter, args), event === 'error' ? this.#warnProcess : this.error);
    }
  }

  /** Runs a user's function outside any caller's async context, and reports what it throws or rejects with. */
  call(callback: () => unknown, onError = this.error): void {
    try {
      const result = detach(callback) as Promise<unknown> | undefined;
      if (typeof result?.then === 'function') result.then(undefined, onError);
    } catch (error) {
      onError(error);
    }
  }

  /** Emits an event that must not go unnoticed. With no listener, each distinct error becomes one process warning. */
  raise(event: string, thrown: unknown): void {
    if (this.emitter.listenerCount(event) > 0) this.emit(event, toError(thrown));
    else this.#warnProcess(thrown);
  }

  readonly error = (thrown: unknown): void => this.raise('error', thrown);

  /** Emits `'warning'`, or else a process warning, once for each distinct message. */
  warn(message: string): void {
    if (this.emitter.listenerCount('warning') === 0) this.#warnProcess(message);
    else if (this.#isNew(message)) this.emit('warning', Object.assign(new Error(message), { name: 'Warning' }));
  }

  readonly #warnProcess = (thrown: unknown): void => {
    const { message } = toError(thrown);
    if (this.#isNew(message)) process.emitWarning(message, 'MongodbEventsWarning');
  };

  #isNew(message: string): boolean {
    if (this.#warned.get(message)) return false;
    this.#warned.set(message, true);
    return true;
  }
}
