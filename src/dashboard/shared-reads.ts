import { ignore, settleWithin, within } from '../base/async';
import { performance } from '../base/timers';
import { Refusal } from './http';

/** A little under the page's own rhythm, so that a lone tab gets news each time. */
const MIN_AGE_MS = 1500;
/** The index keys that one kind of read may cost the database in a second, on average. */
const KEYS_PER_SECOND = 2000;
/** Past this, a read `onDemand` is repeated only when somebody asks for that. */
const MAX_UNASKED_KEYS = 100_000;
/** A read of unknown size rests this many times as long as it takes. */
const REST_FACTOR = 50;
const MAX_REST_MS = 120_000;
const CHEAP_REST_MS = 5000;
const PATIENCE_MS = 500;
const DEADLINE_MS = 5000;
/** Each holds one reply, whose size is bounded. */
const MAX_ENTRIES = 64;
const MAX_RUNNING = 8;

interface Ration<T> {
  /** The index keys that it took to find this value. */
  keysOf?: (value: T) => number;
  /** It also rests this many times as long as it takes. By default that is so only with no `keysOf`. */
  restFactor?: number;
  /** Whether the last value will do while a slow read looks for the next. */
  mayBeOld?: boolean;
  /** Whether it covers everything, so that an open tab must not go on repeating it at any size. */
  onDemand?: boolean;
}

interface Entry {
  result: Promise<unknown>;
  isRunning: boolean;
  endedAt: number;
  restMs: number;
  tookMs?: number;
  last: unknown;
}

/** Lets all tabs share each read, and repeats it the less often the more it costs. Nothing runs unless a tab asks. */
export class SharedReads {
  readonly #entries = new Map<string, Entry>();
  #running = 0;

  async get<T>(name: string, load: () => Promise<T>, ration: Ration<T> = {}): Promise<T> {
    let entry = this.#entries.get(name);
    if (!entry || (!entry.isRunning && performance.now() >= entry.endedAt + entry.restMs))
      entry = this.#start(name, load, ration);
    if (ration.mayBeOld && entry.last !== undefined) {
      await settleWithin(entry.result, PATIENCE_MS);
      if (entry.isRunning) return entry.last as T;
    }
    return within(entry.result as Promise<T>, DEADLINE_MS, late);
  }

  /** The last value, however old. */
  peek<T>(name: string): T | undefined {
    return this.#entries.get(name)?.last as T | undefined;
  }

  /** Has these read again at their next use, however costly they are. */
  renew(names: string[]): void {
    for (const name of names) {
      const entry = this.#entries.get(name);
      if (entry && !entry.isRunning) entry.restMs = MIN_AGE_MS;
    }
  }

  /** After a change. A costly read keeps to its ration, or each click would cost a scan. */
  forgetCheap(maxRestMs = CHEAP_REST_MS): void {
    for (const [name, { restMs }] of this.#entries) if (restMs <= maxRestMs) this.#entries.delete(name);
  }

  #start<T>(
    name: string,
    load: () => Promise<T>,
    { keysOf, onDemand, restFactor = keysOf ? 0 : REST_FACTOR }: Ration<T>,
  ): Entry {
    if (this.#running >= MAX_RUNNING) throw late();
    const before = this.#entries.get(name);
    const startedAt = performance.now();
    const run = async (): Promise<T> => {
      this.#running++;
      let restMs = 0;
      try {
        const value = (entry.last = await load());
        entry.tookMs = performance.now() - startedAt;
        // One slow answer may be an outage. Two are the read's own doing.
        const takesMs = Math.min(entry.tookMs, before?.tookMs ?? 0);
        restMs = Math.max(
          ((keysOf?.(value) ?? 0) * 1000) / KEYS_PER_SECOND,
          Math.min(takesMs * restFactor, MAX_REST_MS),
        );
        if (onDemand && keysOf!(value) > MAX_UNASKED_KEYS) restMs = Infinity;
        return value;
      } finally {
        this.#running--;
        entry.isRunning = false;
        entry.endedAt = performance.now();
        entry.restMs = Math.max(restMs, MIN_AGE_MS);
      }
    };
    // Until a first read has ended, nobody knows that it is cheap.
    const entry = { isRunning: true, endedAt: 0, restMs: before?.restMs ?? Infinity, last: before?.last } as Entry;
    entry.result = run();
    entry.result.catch(ignore);

    this.#entries.delete(name);
    this.#entries.set(name, entry);
    if (this.#entries.size > MAX_ENTRIES) this.#entries.delete(this.#entries.keys().next().value!);
    return entry;
  }
}

function late(): Refusal {
  return new Refusal(503, 'The database has not answered yet. It is away, or busy.');
}
