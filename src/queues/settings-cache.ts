import { ignore } from '../base/async';
import { performance } from '../base/timers';
import { FRESH_MS, type Settings, type SettingsStore } from './settings';

/** If two reads in a row take about as long, and longer than `FRESH_MS`, the link is slow, and the second has to be good for something. */
const MIN_USE_MS = 20;

/** One queue's settings, as its worker has last read them. */
export class SettingsCache {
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

  /** Negative once they are too old to start a job by. */
  get validForMs(): number {
    return this.#validUntil - performance.now();
  }

  /** The settings, unless a signal has announced a change that has not been read yet. */
  get undisputed(): Settings | undefined {
    return this.#validUntil === -Infinity ? undefined : this.value;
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
