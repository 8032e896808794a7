import type { Time } from '../base/time';

/** Jobs are prefetched while their handlers take less than this on average. */
const QUICK_MS = 5;
/** So many quick jobs must come first, so that a few among slow ones count for nothing. */
const PROOF = 100;
const MAX_PER_SLOT = 10;
const MAX_PREFETCH = 1000;
/**
 * After so long with no job ended, the backlog is over or the handlers have changed. It must outlast a few waits for
 * other workers' claims, or competing workers keep falling back to small batches.
 */
const MEMORY_MS = 5000;

/**
 * Tells from a worker's handlers how many jobs it may prefetch. Much of a quick job's cost is its share of four round
 * trips, so larger batches make it cheaper, and the server need not rest while they run.
 */
export class PrefetchSizer {
  readonly #maxCredit: number;
  /** Each job adds 1, less 1 for each `QUICK_MS` that it took. */
  #credit = 0;
  #endedAt = -Infinity;

  constructor(
    concurrency: number,
    private readonly time: Pick<Time, 'now'>,
  ) {
    this.#maxCredit = PROOF + Math.min(MAX_PREFETCH, MAX_PER_SLOT * concurrency);
  }

  /** How many jobs may be claimed beyond the worker's concurrency. */
  get count(): number {
    return this.#credit > PROOF && this.time.now() - this.#endedAt <= MEMORY_MS ? Math.floor(this.#credit - PROOF) : 0;
  }

  handlerTook(ms: number): void {
    const now = this.time.now();
    if (now - this.#endedAt > MEMORY_MS) this.reset();
    this.#endedAt = now;
    this.#credit = Math.max(0, Math.min(this.#maxCredit, this.#credit + 1 - ms / QUICK_MS));
  }

  reset(): void {
    this.#credit = 0;
  }
}
