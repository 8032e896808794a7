import { performance } from '../base/timers';

/** The weight that it holds at once. */
const MAX_LOAD = 1000;
const MIN_DELAY_MS = 100;
const MAX_DELAY_MS = 10_000;

/**
 * Accounts for the schedules that take their time: those with a source, a large catch-up or a trial. They have a
 * capacity of their own, and what exceeds it is put off, so that it does not stand before the plain ones.
 */
export class SlowLane {
  load = 0;
  /** By `performance.now()`. */
  #movedAt = 0;
  #lastTookMs = 0;

  get isFull(): boolean {
    return this.load >= MAX_LOAD;
  }

  /** About when there will be room, going by how long the lane takes. */
  get delayMs(): number {
    const paceMs = Math.max(this.#lastTookMs, performance.now() - this.#movedAt);
    return Math.min(MAX_DELAY_MS, MIN_DELAY_MS + paceMs / 2);
  }

  async run(weight: number, work: () => Promise<void>): Promise<void> {
    const began = performance.now();
    if (this.load === 0) [this.#movedAt, this.#lastTookMs] = [began, 0];
    this.load += weight;
    try {
      await work();
    } finally {
      this.load -= weight;
      this.#movedAt = performance.now();
      this.#lastTookMs = this.#movedAt - began;
    }
  }
}
