import { clearInterval, setInterval } from '../../base/timers';
import type { Bus } from '../../bus/bus';

const TICK_MS = 100;
/** Each position frame costs a system call. With many quiet subscriptions, each gets its frames less often. */
const MAX_POSITIONS_PER_SECOND = 500;

export interface TickedStream {
  /** When it last sent a cursor, by the database's clock. */
  readonly sentAt: number;
  /** The number of documents that the live reader had read at that cursor. */
  readonly sentAtDocument: number;
  /** Asks the stream to send a position frame. */
  tick(): void;
}

/**
 * Sends position frames to quiet subscriptions. One timer visits each once per interval, which spreads the frames out.
 */
export class PositionTicker {
  readonly #streams = new Set<TickedStream>();
  #turn = this.#streams.values();
  #timer: NodeJS.Timeout | undefined;
  readonly #tickMs: number;

  constructor(
    private readonly bus: Bus,
    private readonly intervalMs: number,
    /** A cursor of this age is replaced even if the channel stands still. */
    private readonly refreshMs: () => number,
  ) {
    this.#tickMs = Math.min(TICK_MS, intervalMs);
  }

  add(stream: TickedStream): void {
    this.#streams.add(stream);
    this.#timer ??= setInterval(() => this.#tick(), this.#tickMs).unref();
  }

  delete(stream: TickedStream): void {
    if (!this.#streams.delete(stream) || this.#streams.size > 0) return;
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  #tick(): void {
    const now = this.bus.database.clock.now();
    const { documents } = this.bus.positions;
    let visits = Math.ceil((this.#streams.size * this.#tickMs) / this.intervalMs);
    let positions = (MAX_POSITIONS_PER_SECOND * this.#tickMs) / 1000;
    for (; visits > 0 && positions > 0; visits--) {
      const stream = this.#turn.next().value ?? (this.#turn = this.#streams.values()).next().value;
      if (!stream) return;
      const dueMs = stream.sentAtDocument === documents ? this.refreshMs() : 0;
      if (now - stream.sentAt < Math.max(this.intervalMs, dueMs)) continue;
      positions--;
      stream.tick();
    }
  }
}
