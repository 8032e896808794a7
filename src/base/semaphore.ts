import { onAbort } from './abort';

/** A semaphore. It runs at most `count` functions at once, first come, first served. */
export class Semaphore {
  #taken = 0;
  readonly #waiting = new Set<() => void>();

  constructor(private readonly count: number) {}

  get hasWaiters(): boolean {
    return this.#waiting.size > 0;
  }

  /** Runs `work` when a slot is free. If `signal` aborts before that, it resolves with `undefined`. */
  async use<T>(work: () => Promise<T>, signal?: AbortSignal): Promise<T | undefined> {
    if (signal?.aborted) return undefined;
    if (this.#taken < this.count) this.#taken++;
    else if (!(await this.#wait(signal))) return undefined;
    try {
      return await work();
    } finally {
      const [next] = this.#waiting;
      if (next) next();
      else this.#taken--;
    }
  }

  #wait(signal: AbortSignal | undefined): Promise<boolean> {
    return new Promise((resolve) => {
      const end = (admitted: boolean): void => {
        this.#waiting.delete(admit);
        unlisten?.();
        resolve(admitted);
      };
      const admit = (): void => end(true);
      const unlisten = signal && onAbort(signal, () => end(false));
      this.#waiting.add(admit);
    });
  }
}
