import { MongodbEventsError } from '../../base/errors';
import { performance } from '../../base/timers';
import { type Handler, nameOf } from './activities';

/** A longer interval means that the process was blocked or at a breakpoint, so only this much of it counts. */
const MAX_LAP_MS = 100;
/** `patienceMs` lasts for at least this many intervals, so that a few stalls cannot use it up. */
const MIN_LAPS = 30;
/** With fewer rounds of new work at one clock time, we assume no endless loop, however long they take. */
const MAX_ROUNDS = 100;
/** After the clock has stopped at this many timers, we can estimate how long an advance will take. */
const MIN_STOPS = 1000;
/** An advance may take this many times `patienceMs`. */
const MAX_ADVANCE_FACTOR = 100;

const RAISE = 'If it does end, raise patienceMs of createMemoryEvents.';

/** Decides whether one call of `settle` or `advance` is only slow or would never end, and names the cause. */
export class Watchdog {
  #lappedAt = performance.now();
  #totalMs = 0;
  #stops = 0;
  /** Real time since the clock last moved, or since a job that was stored earlier last started. */
  #instantMs = 0;
  #rounds = 0;
  /** The jobs that have started since the clock last moved. A postponed one starts again with no new attempt. */
  readonly #started = new Set<string>();
  /** Real time since a handler last ran or work was added. */
  #noProgressMs = 0;
  /** How often each possible cause was seen. A handler is a more useful cause to name than a collection. */
  readonly #handlers = new Map<string, number>();
  readonly #additions = new Map<string, number>();

  constructor(
    private readonly caller: string,
    private readonly patienceMs: number,
  ) {}

  /** The real time since the last call. */
  lap(): number {
    const now = performance.now();
    const ms = Math.min(MAX_LAP_MS, this.patienceMs / MIN_LAPS, now - this.#lappedAt);
    this.#lappedAt = now;
    this.#totalMs += ms;
    this.#instantMs += ms;
    this.#noProgressMs += ms;
    return ms;
  }

  /** A job that was stored before the clock's current time is part of a finite backlog, not of a loop. */
  begun(handler: Handler, isOfBacklog: boolean): void {
    this.#noProgressMs = 0;
    count(this.#handlers, `the ${nameOf(handler)} runs again and again`);
    if (handler.kind !== 'job') return;
    if (handler.job.attempts > 1 || this.#started.has(handler.job._id)) this.#rounds++;
    else if (isOfBacklog) this.#instantMs = this.#rounds = 0;
    this.#started.add(handler.job._id);
  }

  added(what: string): void {
    this.#noProgressMs = 0;
    this.#rounds++;
    count(this.#additions, `${what} keep coming`);
  }

  checkInstant(isHandlerAwaited: boolean): void {
    if (isHandlerAwaited) this.#noProgressMs = 0;
    if (this.#rounds > MAX_ROUNDS && this.#instantMs > this.patienceMs) {
      throw this.#timeout(
        `${this.#cause}, with no time between. A job that queues or postpones itself, a retry with no back-off or a subscriber ` +
          `that publishes to itself needs an end or a delay. ${RAISE}`,
      );
    }
    if (this.#noProgressMs > this.patienceMs)
      throw this.#timeout(`something reads or changes the storage without a pause. End that loop first. ${RAISE}`);
  }

  /** Call it each time the clock stops at a timer. `part` is the fraction of the advance that is done. */
  checkSpeed(part: number): void {
    this.#instantMs = this.#rounds = this.#noProgressMs = 0;
    this.#started.clear();
    if (++this.#stops < MIN_STOPS || this.#totalMs < this.patienceMs) return;
    if (this.#totalMs / part <= this.patienceMs * MAX_ADVANCE_FACTOR) return;
    throw this.#timeout(
      `${this.#cause}, so often that it would take about ${Math.round(this.#totalMs / part / 1000)} s. End or slow down ` +
        `what repeats, or move the clock less far. ${RAISE}`,
    );
  }

  hung(handler: Handler): Error {
    const job = handler.kind === 'job' ? `, on job ${handler.job._id},` : '';
    return this.#timeout(
      `the ${nameOf(handler)}${job} has not returned within ${this.patienceMs} ms of real time. It may be waiting ` +
        `for a fake timer, for the clock to move or for the test itself. ${RAISE}`,
    );
  }

  get #cause(): string {
    const [handler, addition] = [this.#handlers, this.#additions].map((all) => [...all].sort((a, b) => b[1] - a[1])[0]);
    return (handler && handler[1] * 10 >= (addition?.[1] ?? 0) ? handler : addition)?.[0] ?? 'timers keep firing';
  }

  #timeout(cause: string): Error {
    return new MongodbEventsError('TIMEOUT', `${this.caller} cannot end: ${cause}`);
  }
}

function count(counts: Map<string, number>, name: string): void {
  counts.set(name, (counts.get(name) ?? 0) + 1);
}
