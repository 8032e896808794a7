import { performance } from '../base/timers';

/** After a claim has yielded to another process's, it waits for about as long as that one takes, or longer if it often does. */
const YIELD_MS = { base: 5, perDocument: 0.2, max: 1000 };
const MAX_DOUBLINGS = 8;
/** Documents that have been locked for so long are in a transaction that we cannot end, and are skipped for a while. */
const LOCKED_MS = 1000;
const SKIP_MS = 5000;
const MAX_SKIPPED = 10_000;

/** What a poller remembers of its claims that have met another writer. Times are by `performance.now()`. */
export class Contention {
  /** The first id of the claims that have yielded in a row, and when they began. */
  #yielding: { id: string; since: number } | undefined;
  #locked = { ids: [] as string[], until: 0 };
  #doublings = 0;

  constructor(private readonly leaseMs: number) {}

  /** The documents to leave out of a query, and for how much longer. */
  skipped(): { ids: string[]; forMs: number } | undefined {
    const forMs = this.#locked.until - performance.now();
    if (forMs < 0) this.#locked.ids = [];
    return forMs < 0 ? undefined : { ids: this.#locked.ids, forMs };
  }

  /** A query has found these due. */
  found(ids: string[]): void {
    if (ids[0] !== this.#yielding?.id) this.#yielding = undefined;
  }

  succeeded(): void {
    this.#yielding = undefined;
    this.#doublings = Math.floor(this.#doublings / 2);
  }

  /** Returns how long to wait before the next query. */
  yielded(ids: string[]): number {
    const now = performance.now();
    if (!this.#yielding) {
      this.#yielding = { id: ids[0]!, since: this.#locked.ids.length > 0 ? now - LOCKED_MS / 2 : now };
    } else if (now - this.#yielding.since > LOCKED_MS) {
      this.#locked = { ids: [...this.#locked.ids.slice(-MAX_SKIPPED), ...ids], until: now + SKIP_MS };
    }
    // Claims that keep meeting show a server that is busy with other processes' claims, and ours would only add to its load.
    const usualMs = YIELD_MS.base + YIELD_MS.perDocument * ids.length;
    const ms = Math.min(YIELD_MS.max, this.leaseMs / 10, usualMs * 2 ** this.#doublings);
    this.#doublings = Math.min(MAX_DOUBLINGS, this.#doublings + 1);
    return ms * (1 - Math.random() / 2);
  }
}
