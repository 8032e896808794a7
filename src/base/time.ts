import { clearTimeout, delay, performance, setTimeout } from './timers';

export interface Timer {
  unref(): Timer;
}

/** Something that `/memory` must wait for before it moves the clock: a user's handler, or a wait for a job's result. */
export type Activity =
  | { kind: 'subscriber'; topic: string }
  | {
      kind: 'job';
      job: { _id: string; queue: string; topic: string; attempts: number };
      timeoutMs: number;
      isAborted(): boolean;
    }
  | { kind: 'wait'; id: string };

/**
 * The clock and timers that decide when work is due, times out or is rate-limited. Under `/memory` a test can move
 * them. Deadlines for database replies and the lifetimes of caches use the real timers of `timers.ts` instead.
 */
export interface Time {
  /** True if the clock only moves when a test moves it. There is then no other process, and no reply can be late. */
  readonly isManual: boolean;
  /** Monotonic, in milliseconds. */
  now(): number;
  /** In epoch milliseconds, without asking the database. */
  date(): number;
  setTimeout(callback: () => void, ms: number): Timer;
  clearTimeout(timer: Timer | undefined): void;
  /** A delay that gives other processes or the server time. Under `/memory` it lasts one turn of the event loop. */
  pause(ms: number): Promise<void>;
  /** Keeps the clock from moving while `outcome` is a pending promise. Use the returned value instead of `outcome`. */
  track?(activity: Activity, outcome: unknown): unknown;
}

export const realTime: Time = {
  isManual: false,
  now: performance.now,
  date: () => Date.now(),
  setTimeout,
  clearTimeout: clearTimeout as Time['clearTimeout'],
  pause: delay,
};
