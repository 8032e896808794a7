import { ignore, sleep } from '../base/async';
import type { Database } from '../database/database';

/**
 * One may be lost on a dead connection. More would wait behind the same documents, and slow a busy server further until
 * nothing is answered in time.
 */
const MAX_UNANSWERED = 2;

export interface Renewable {
  holdsAny(): boolean;
  renewAll(): Promise<void>;
  /** A renewal has had its time, so whatever has run out by now has lapsed. */
  checkLapses(): void;
}

/** Decides when leases are renewed: on a timer, and between pieces of work that keep the timer from firing. */
export class Heartbeat {
  readonly #periodMs: number;
  readonly #unanswered = new Set<Promise<void>>();
  /** The renewal that leaves when one of those has ended. */
  #queued: Promise<void> | undefined;
  #running = false;
  /** By `time.now()`. */
  #sentAt = 0;

  constructor(
    private readonly database: Database,
    leaseMs: number,
    private readonly leases: Renewable,
  ) {
    this.#periodMs = leaseMs / 3;
  }

  /** Call it whenever something is held. */
  start(): void {
    if (!this.#running) void this.#run();
  }

  get isDue(): boolean {
    return this.#running && this.database.time.now() - this.#sentAt > 0.75 * this.#periodMs;
  }

  /** The request leaves without a turn of the event loop, so it helps even if the promise is not awaited. */
  renewIfDue(): Promise<void> | undefined {
    return this.isDue ? this.#renew() : undefined;
  }

  async #run(): Promise<void> {
    const { signal, time } = this.database;
    const sinceSent = (): number => time.now() - this.#sentAt;
    this.#running = true;
    this.#sentAt = time.now();
    while (this.leases.holdsAny() && !signal.aborted) {
      await sleep(Math.max(0, this.#periodMs - sinceSent()), signal, { keepAlive: false, time });
      const began = time.now();
      const hasStalled = sinceSent() > 2 * this.#periodMs;
      await this.#renew();
      // A stall of this process says nothing of the database, and what ran out in it is ours unless another has taken it.
      if (!hasStalled && time.now() - began <= 2 * this.#periodMs) this.leases.checkLapses();
    }
    this.#running = false;
  }

  /** A failure shows as leases that run out. */
  #renew(): Promise<void> {
    this.#sentAt = this.database.time.now();
    return this.database.reply(this.#send(), this.#periodMs).catch(ignore);
  }

  #send(): Promise<void> {
    if (this.#unanswered.size >= MAX_UNANSWERED) {
      return (this.#queued ??= Promise.race(this.#unanswered).then(() => {
        this.#queued = undefined;
        return this.#send();
      }));
    }
    const forget = (): void => void this.#unanswered.delete(sent);
    const sent: Promise<void> = this.leases.renewAll().then(forget, forget);
    this.#unanswered.add(sent);
    return sent;
  }
}
