/** Below this, a write's time is that of the round trip, which a smaller batch would not shorten. */
const MIN_COUNT = 50;
/** A batch has to be claimed, read and renewed within its lease, beside other batches. */
const SHARE_OF_LEASE = 1 / 8;

/**
 * How many documents to claim at once. On a slow server a full batch would outlast its lease, and processes would take
 * the same work from each other for ever.
 */
export class BatchLimit {
  #count = Infinity;

  constructor(private readonly leaseMs: number) {}

  get count(): number {
    return this.#count;
  }

  /** Takes note of how long a claim on `count` documents took. */
  observe(count: number, ms: number): void {
    if (count < MIN_COUNT) return;
    const fitting = Math.floor((count * this.leaseMs * SHARE_OF_LEASE) / ms);
    this.#count = Math.max(MIN_COUNT, Math.min(fitting, 2 * this.#count));
  }
}
