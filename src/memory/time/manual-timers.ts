import type { Timer } from '../../base/time';
import type { Turns } from './turns';

interface ManualTimer extends Timer {
  at: number;
  callback: () => void;
}

/** A clock that only `moveTo` moves, and its timers. They do not keep the process alive. */
export class ManualTimers {
  /** In the order in which they were set. */
  readonly #timers = new Set<ManualTimer>();

  constructor(
    public now: number,
    private readonly turns: Turns,
  ) {}

  get nextAt(): number {
    let first = Infinity;
    for (const { at } of this.#timers) first = Math.min(first, at);
    return first;
  }

  set(callback: () => void, ms: number): Timer {
    const timer: ManualTimer = { at: this.now + Math.max(0, Math.ceil(ms)), callback, unref: () => timer };
    this.#timers.add(timer);
    if (timer.at === this.now) this.#fireSoon(timer);
    return timer;
  }

  clear(timer: Timer | undefined): void {
    this.#timers.delete(timer as ManualTimer);
  }

  /** `time` must not be past `nextAt`. */
  moveTo(time: number): void {
    this.now = time;
    for (const timer of this.#timers) if (timer.at <= time) this.#fireSoon(timer);
  }

  #fireSoon(timer: ManualTimer): void {
    void this.turns.run(() => this.#timers.delete(timer) && timer.callback());
  }
}
