import { clearTimeout, delay, performance, setTimeout } from './timers';

export interface Timer {
  unref(): Timer;
}

/** What an instance has begun and cannot end by itself: a call of the application's code, or a wait for a job. */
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
 * The time in which one instance's work falls due, times out and is limited. Under `/memory` a test can move it. What
 * guards the process, such as the deadline for a reply or the life of a cache, takes its time from `timers.ts`.
 */
export interface Time {
  /** Whether it stands still until a test moves it. There is then no other process, and no reply can be late. */
  readonly isManual: boolean;
  /** Monotonic, in milliseconds. */
  now(): number;
  /** In epoch milliseconds, without asking the database. */
  date(): number;
  setTimeout(callback: () => void, ms: number): Timer;
  clearTimeout(timer: Timer | undefined): void;
  /** A wait for the sake of other processes or of the server. Where there are none, it takes one turn. */
  pause(ms: number): Promise<void>;
  /** Time must not be moved past an activity whose `outcome` is a pending promise. Use the result in place of that. */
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
