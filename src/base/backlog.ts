import { MongodbEventsError } from './errors';
import { HEAP_SHARE, MIB } from './heap';

const DEFAULT_BYTES = 64 * MIB;

/** Counts what waits for the database, as BSON and as memory. Small values take many times more of the second. */
export class Backlog {
  #bytes = 0;
  #memory = 0;

  /** A user's `maxBytes` replaces both default bounds. While `isFlowing`, only the one on memory holds. */
  constructor(
    private readonly what: string,
    private readonly maxBytes: number | undefined,
    private readonly isFlowing?: () => boolean,
  ) {}

  /** Counts them, or returns the refusal. The first always has room. */
  admit(bytes: number, memory: number): MongodbEventsError | undefined {
    const maxBytes = this.maxBytes ?? DEFAULT_BYTES;
    const isDefault = this.maxBytes === undefined;
    if (this.#bytes > 0) {
      if (this.#bytes + bytes > maxBytes && !(isDefault && this.isFlowing?.())) return this.#full(`${maxBytes} bytes`);
      if (isDefault && this.#memory + memory > HEAP_SHARE) return this.#full('a quarter of the heap');
    }
    this.#bytes += bytes;
    this.#memory += memory;
    return undefined;
  }

  release(bytes: number, memory: number): void {
    this.#bytes -= bytes;
    this.#memory -= memory;
  }

  #full(limit: string): MongodbEventsError {
    return new MongodbEventsError(
      'BACKLOG_FULL',
      `The ${this.what} that wait for the database have reached ${limit}. ` +
        'Await publish() before publishing more, or raise maxBacklogBytes.',
    );
  }
}
