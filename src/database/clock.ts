import { ignore, CachedPromise } from '../base/async';
import { performance } from '../base/timers';

const MAX_AGE_MS = 10_000;
const GOOD_ROUND_TRIP_MS = 3;
const MAX_SAMPLES = 3;
/** The driver picks a router at random, so the first measurement takes more samples. */
const FIRST_ROUTED_SAMPLES = 8;
/** About five minutes' worth. */
const MAX_ROUTED_SAMPLES = 90;
const MAX_ROUTED_AGE_MS = 300_000;

/** The database's time was between `performance.now() + low` and `performance.now() + high`. */
interface Offset {
  low: number;
  high: number;
  takenAt: number;
}

/** The database's clock, in epoch milliseconds. */
export interface Clock {
  /** Must have resolved once before the time is read. */
  sync(): Promise<void>;
  /** Call it when another server takes over, since that has another clock. */
  forget(): void;
  /** A time that the database has certainly reached. */
  now(): number;
  /** The database's time after a delay, rounded up so that the delay is never cut short. */
  after(delayMs: number): number;
}

/** Samples the server's clock, and advances it by this process's monotonic clock. It never reads the local date. */
export class SampledClock implements Clock {
  #offset: Offset | undefined;
  /** Recent samples, where each may come from another router's clock. */
  #routed: Offset[] = [];
  readonly #sample = new CachedPromise(async () => (this.#offset = await this.#measure()));

  constructor(private readonly askTime: () => Promise<{ time: Date; routed: boolean }>) {}

  /** It asks the database only when the last answer is old. */
  async sync(): Promise<void> {
    if (this.#isOld()) this.#sample.forget();
    await this.#sample.get();
  }

  forget(): void {
    this.#sample.forget();
  }

  now(): number {
    if (this.#isOld()) this.sync().catch(ignore);
    return Math.floor(performance.now() + this.#offset!.low);
  }

  after(delayMs: number): number {
    return delayMs === 0 ? this.now() : Math.ceil(performance.now() + this.#offset!.high + delayMs);
  }

  #isOld(): boolean {
    return performance.now() - (this.#sample.value?.takenAt ?? -Infinity) > MAX_AGE_MS;
  }

  async #measure(): Promise<Offset> {
    const samples: Offset[] = [];
    for (;;) {
      const asked = performance.now();
      const { time, routed } = await this.askTime();
      const takenAt = performance.now();
      samples.push({ low: time.getTime() - takenAt, high: time.getTime() + 1 - asked, takenAt });
      if (routed) {
        if (samples.length >= (this.#offset ? MAX_SAMPLES : FIRST_ROUTED_SAMPLES))
          return this.#spanAll(samples, takenAt);
      } else if (samples.length >= MAX_SAMPLES || takenAt - asked <= GOOD_ROUND_TRIP_MS) {
        return samples.reduce((best, each) => (widthOf(each) < widthOf(best) ? each : best));
      }
    }
  }

  /**
   * Returns bounds that cover all routers' clocks. A slow sample that overlaps a faster one adds nothing and is
   * ignored.
   */
  #spanAll(samples: Offset[], takenAt: number): Offset {
    const recent = this.#routed.filter((each) => takenAt - each.takenAt < MAX_ROUTED_AGE_MS);
    const all = (this.#routed = [...recent, ...samples].slice(-MAX_ROUTED_SAMPLES));
    const best = all.filter((a) => !all.some((b) => widthOf(b) < widthOf(a) && b.low <= a.high && a.low <= b.high));
    return { low: Math.min(...best.map(({ low }) => low)), high: Math.max(...best.map(({ high }) => high)), takenAt };
  }
}

function widthOf({ low, high }: Offset): number {
  return high - low;
}
