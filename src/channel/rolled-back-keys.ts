import { Fifo } from '../base/fifo';
import { performance } from '../base/timers';
import type { ChannelDocument } from './format';
import type { Entry } from './transport';

const MAX_REMEMBERED_KEYS = 20_000;
const EXPECT_MS = 10 * 60 * 1000;

/**
 * A tailable cursor reads writes before they are replicated. If one is rolled back, its keys are free again, and a
 * process that takes over the work publishes them again. This class detects those duplicates.
 */
export class RolledBackKeys {
  readonly #recent = new Fifo<string>();
  readonly #keysOf = new Map<string, string[]>();
  #keyCount = 0;
  #expected = new Set<string>();
  #expectedUntil = 0;

  rolledBack(ids: string[]): void {
    if (performance.now() > this.#expectedUntil) this.#expected.clear();
    for (const id of ids) for (const key of this.#keysOf.get(id) ?? []) this.#expected.add(key);
    this.#expectedUntil = performance.now() + EXPECT_MS;
  }

  /** Notes an entry's keys, and returns those of them that were delivered before. */
  repeatsIn({ id, document }: Entry): Set<string> | undefined {
    const { keys } = document as ChannelDocument;
    if (!Array.isArray(keys)) return undefined;
    this.#recent.push(id);
    this.#keysOf.set(id, keys);
    this.#keyCount += keys.length;
    while (this.#keyCount > MAX_REMEMBERED_KEYS) {
      const oldest = this.#recent.shift()!;
      this.#keyCount -= this.#keysOf.get(oldest)?.length ?? 0;
      this.#keysOf.delete(oldest);
    }
    if (this.#expected.size === 0 || performance.now() > this.#expectedUntil) return undefined;
    return new Set(keys.filter((key) => this.#expected.delete(key)));
  }
}
