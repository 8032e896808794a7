import { ignore, Shared } from '../base/async';
import { performance } from '../base/timers';

const MAX_AGE_MS = 10_000;
const GOOD_ROUND_TRIP_MS = 3;
const MAX_SAMPLES = 3;

/** The database's time was between `performance.now() + low` and `performance.now() + high`. */
interface Offset {
  low: number;
  high: number;
  takenAt: number;
}

/** The database's clock, carried forward on this process's monotonic one. The process's own date is never read. */
export class Clock {
  #offset: Offset | undefined;
  readonly #sample = new Shared(async () => (this.#offset = await this.#measure()));

  constructor(private readonly askTime: () => Promise<Date>) {}

  /** Must have resolved once before the time is read. It asks the database only when the last answer is old. */
  async sync(): Promise<void> {
    if (this.#isOld()) this.#sample.forget();
    await this.#sample.get();
  }

  /** Another server has another clock. */
  forget(): void {
    this.#sample.forget();
  }

  /** A time that the database has certainly reached, in epoch milliseconds. */
  now(): number {
    if (this.#isOld()) this.sync().catch(ignore);
    return Math.floor(performance.now() + this.#offset!.low);
  }

  /** The database's time after a delay, rounded up so that the delay is never cut short. */
  after(delayMs: number): number {
    return delayMs === 0 ? this.now() : Math.ceil(performance.now() + this.#offset!.high + delayMs);
  }

  #isOld(): boolean {
    return performance.now() - (this.#sample.value?.takenAt ?? -Infinity) > MAX_AGE_MS;
  }

  async #measure(): Promise<Offset> {
    let best: Offset | undefined;
    for (let samples = 0; samples < MAX_SAMPLES; samples++) {
      const asked = performance.now();
      const time = (await this.askTime()).getTime();
      const takenAt = performance.now();
      const offset = { low: time - takenAt, high: time + 1 - asked, takenAt };
      if (!best || offset.high - offset.low < best.high - best.low) best = offset;
      if (takenAt - asked <= GOOD_ROUND_TRIP_MS) break;
    }
    return best!;
  }
}
