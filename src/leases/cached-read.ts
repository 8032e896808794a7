import { ignore } from '../base/async';
import { performance } from '../base/timers';

/** On a link so slow that a read is stale when it arrives, it is still used for this long. */
const MIN_USE_MS = 20;

/**
 * A stored setting, such as a pause, that a process may act on for `freshMs` after it has asked for it. Whoever changes
 * the setting waits that long, and then knows that every process follows the change.
 */
export class CachedRead<Value extends object> {
  /** Missing before the first read, and after a failed one. */
  value: Value | undefined;
  /** By `performance.now()`. */
  #validUntil = -Infinity;
  #askedAt = -Infinity;
  #tookMs = 0;
  #reading: Promise<Value> | undefined;

  constructor(
    private readonly load: () => Promise<Value>,
    private readonly freshMs: number,
  ) {}

  /** Negative once the value is too old to start work by. */
  get validForMs(): number {
    return this.#validUntil - performance.now();
  }

  /** How long ago the value was asked for. */
  get ageMs(): number {
    return performance.now() - this.#askedAt;
  }

  /** The value, unless a signal has announced a change that has not been read yet. */
  get undisputed(): Value | undefined {
    return this.#validUntil === -Infinity ? undefined : this.value;
  }

  expire(): void {
    this.#validUntil = -Infinity;
    this.#askedAt = performance.now();
    this.read().catch(ignore);
  }

  /** Reads the value if it would not last for `ms` more. */
  async get(ms = 0): Promise<Value> {
    return this.value && this.validForMs > ms ? this.value : (this.#reading ?? this.read());
  }

  /** A read that begins now. */
  read(): Promise<Value> {
    const askedAt = performance.now();
    const keep = (value: Value | undefined): void => {
      if (this.#reading === reading) this.#reading = undefined;
      if (askedAt < this.#askedAt) return;
      const tookMs = performance.now() - askedAt;
      // One slow read may be a stall of this process. Two in a row show a slow link.
      const lastsMs = tookMs < 2 * this.#tookMs ? Math.max(this.freshMs, tookMs + MIN_USE_MS) : this.freshMs;
      this.#validUntil = value ? askedAt + lastsMs : -Infinity;
      [this.value, this.#askedAt, this.#tookMs] = [value, askedAt, tookMs];
    };
    const reading = (this.#reading = this.load());
    reading.then(keep, () => keep(undefined));
    return reading;
  }
}
