import { ignore } from '../../base/async';
import { performance } from '../../base/timers';
import { FRESH_MS, type Settings, type SettingsStore } from './settings';

/** If two reads in a row take about as long, and longer than `FRESH_MS`, the link is slow, and the second has to be good for something. */
const MIN_USE_MS = 20;

/** One queue's settings, as its worker has last read them. */
export class KnownSettings {
  /** Missing before the first read, and after a failed one. */
  value: Settings | undefined;
  /** By `performance.now()`. */
  #validUntil = -Infinity;
  #askedAt = -Infinity;
  #tookMs = 0;
  #reading: Promise<Settings> | undefined;

  constructor(
    private readonly store: SettingsStore,
    private readonly queue: string,
  ) {}

  /** All of `value` that bears on which job may start. Empty for a queue with no flow control. */
  get terms(): string | undefined {
    return this.value && termsOf(this.value);
  }

  /** Negative once they are too old to start a job by. */
  get validForMs(): number {
    return this.#validUntil - performance.now();
  }

  /** Whether there is word of a change that has not been read yet. */
  get areInDoubt(): boolean {
    return this.#validUntil === -Infinity;
  }

  expire(): void {
    this.#validUntil = -Infinity;
    this.#askedAt = performance.now();
    this.read().catch(ignore);
  }

  /** Reads them if they would not last for `ms` more. */
  async get(ms = 0): Promise<Settings> {
    return this.value && this.validForMs > ms ? this.value : (this.#reading ?? this.read());
  }

  /** A read that begins now. */
  read(): Promise<Settings> {
    const askedAt = performance.now();
    const keep = (settings: Settings | undefined): void => {
      if (this.#reading === reading) this.#reading = undefined;
      if (askedAt < this.#askedAt) return;
      const leastUntil = performance.now() + MIN_USE_MS;
      const tookMs = performance.now() - askedAt;
      const isUsual = askedAt + FRESH_MS < leastUntil && tookMs < 2 * this.#tookMs;
      this.#validUntil = !settings ? -Infinity : isUsual ? leastUntil : askedAt + FRESH_MS;
      [this.value, this.#askedAt, this.#tookMs] = [settings, askedAt, tookMs];
    };
    const reading = (this.#reading = this.store.read(this.queue));
    reading.then(keep, () => keep(undefined));
    return reading;
  }
}

export function termsOf({ paused, concurrency, rateLimit, ranked }: Settings): string {
  return paused || concurrency || rateLimit || ranked ? JSON.stringify([paused, concurrency, rateLimit, ranked]) : '';
}
