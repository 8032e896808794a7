import { describe } from '../../base/checks';
import type { Activity } from '../../base/time';

export type Handler = Exclude<Activity, { kind: 'wait' }>;

/** A handler whose promise is pending. */
interface Running {
  handler: Handler;
  /** How long we have waited for it, in real time. */
  waitedMs: number;
  wasAborted: boolean;
  /** The waits for job results that began while it ran. Any of them may be its own. */
  waits: Set<{ id: string }>;
}

/** Fractions of `patienceMs`. A handler may be waiting for the clock to move, but it may also be doing real I/O. */
const BEFORE_MOVING_ON = 1 / 3;
const AFTER_ABORT = 1 / 10;

/** The application's handlers that are running in one instance. */
export class Activities {
  /** Rises whenever one begins or ends. */
  changes = 0;
  onBegun: ((handler: Handler) => void) | undefined;
  onEnded: (() => void) | undefined;
  readonly #running = new Set<Running>();

  constructor(private readonly patienceMs: number) {}

  track(activity: Activity, outcome: unknown): unknown {
    this.changes++;
    if (activity.kind !== 'wait') this.onBegun?.(activity);
    if (typeof (outcome as PromiseLike<unknown> | undefined)?.then !== 'function') return outcome;
    // A Mongoose query runs again each time that its `then` is called.
    const promise = Promise.resolve(outcome);
    const release = activity.kind === 'wait' ? this.#addWait(activity) : this.#addHandler(activity);
    const end = (): void => {
      release();
      this.changes++;
      this.onEnded?.();
    };
    promise.then(end, end);
    return promise;
  }

  /**
   * Adds `ms` to each running handler's wait, and returns whether we must still wait for any. If the clock `mayMove`, a
   * handler that could be waiting for the clock gets only a short wait. Returns the handler itself if it seems to hang.
   */
  wait(ms: number, mayMove: boolean): boolean | Handler {
    let isAwaited = false;
    for (const running of this.#running) {
      const { handler } = running;
      running.waitedMs += ms;
      if (!running.wasAborted && handler.kind === 'job' && handler.isAborted()) {
        running.wasAborted = true;
        running.waitedMs = 0;
      }
      if (running.waitedMs >= this.#waitLimitMs(running, mayMove)) continue;
      isAwaited = true;
      if (running.waitedMs < this.patienceMs) continue;
      running.waitedMs = 0;
      return handler;
    }
    return isAwaited;
  }

  #waitLimitMs({ handler, wasAborted, waits }: Running, mayMove: boolean): number {
    if (wasAborted) return this.patienceMs * AFTER_ABORT;
    if (!mayMove) return Infinity;
    const briefMs = this.patienceMs * BEFORE_MOVING_ON;
    if (handler.kind === 'job' && handler.timeoutMs < Infinity) return Math.min(handler.timeoutMs, briefMs);
    return [...waits].some(({ id }) => !this.#isRunning(id)) ? briefMs : Infinity;
  }

  #isRunning(id: string): boolean {
    return [...this.#running].some(({ handler }) => handler.kind === 'job' && handler.job._id === id);
  }

  #addHandler(handler: Handler): () => void {
    const running: Running = { handler, waitedMs: 0, wasAborted: false, waits: new Set() };
    this.#running.add(running);
    return () => this.#running.delete(running);
  }

  #addWait(wait: { id: string }): () => void {
    let isOver = false;
    // A handler is registered only when its call returns, which is after a wait that it starts synchronously.
    void Promise.resolve().then(() => isOver || this.#running.forEach(({ waits }) => waits.add(wait)));
    return () => {
      isOver = true;
      for (const running of this.#running) if (running.waits.delete(wait)) running.waitedMs = 0;
    };
  }
}

export function nameOf(handler: Handler): string {
  return handler.kind === 'subscriber'
    ? `subscriber of the topic ${describe(handler.topic)}`
    : `handler of the queue ${describe(handler.job.queue)} for the topic ${describe(handler.job.topic)}`;
}
