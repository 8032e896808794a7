import { MongodbEventsError } from './errors';
import { HEAP_SHARE, MIB } from './heap';

const DEFAULT_BYTES = 64 * MIB;

/**
 * Limits what waits for the database, both in BSON bytes and in memory. Small values take far more memory than BSON.
 */
export class Backlog {
  #bytes = 0;
  #memory = 0;

  /**
   * A user's `maxBytes` replaces both default limits. While `isFlowing` returns true, only the memory limit applies.
   */
  constructor(
    private readonly what: string,
    private readonly maxBytes: number | undefined,
    private readonly isFlowing?: () => boolean,
  ) {}

  /** Adds an item, or returns `BACKLOG_FULL`. An empty backlog accepts an item of any size. */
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
