import { deferred, type Deferred } from '../base/async';
import { MIB } from '../base/heap';
import { nextTurn } from '../base/timers';
import type { Entry } from '../channel/transport';
import { estimateMemory } from '../payload/estimate-memory';

/** The number of entries that are read ahead of the consumer, and so the most that one query loads. */
const CAPACITY = 256;
/** A change stream's entries come with their documents. */
const MAX_BYTES = 4 * MIB;

/**
 * The buffer between a reader and a consumer. When it is full the reader waits, since the collection keeps the rest.
 */
export class ReadAhead {
  /** Lists of consecutive entries, and the gaps between them. */
  readonly #items: (Entry[] | 'gap')[] = [];
  /** The memory of the last list. */
  #bytes = 0;
  #ended: { error: Error | undefined } | undefined;
  #filled: Deferred<void> | undefined;
  #emptied: Deferred<void> | undefined;

  add(entry: Entry): Promise<void> | undefined {
    if (this.#ended) return undefined;
    let run = this.#items.at(-1);
    if (!Array.isArray(run)) {
      this.#items.push((run = []));
      this.#bytes = 0;
    }
    this.#bytes += estimateMemory(entry.document);
    run.push(entry);
    this.#filled?.resolve();
    return run.length >= CAPACITY || this.#bytes >= MAX_BYTES || this.#items.length > 2
      ? (this.#emptied = deferred()).promise
      : undefined;
  }

  addGap(): void {
    if (this.#ended || this.#items.at(-1) === 'gap') return;
    this.#items.push('gap');
    this.#filled?.resolve();
  }

  /** The consumer still gets what is buffered, and then the error if there is one. */
  end(error?: Error): void {
    this.#ended ??= { error };
    this.#filled?.resolve();
    this.#emptied?.resolve();
  }

  /** Resolves with `undefined` at the end. */
  async take(): Promise<Entry[] | 'gap' | undefined> {
    while (this.#items.length === 0) {
      if (this.#ended?.error) throw this.#ended.error;
      if (this.#ended) return undefined;
      await (this.#filled = deferred()).promise;
      // The reader is in the middle of a batch. Let it finish, so that one query loads it all.
      await nextTurn();
    }
    if (this.#items.length === 1) this.#emptied?.resolve();
    return this.#items.shift();
  }
}
