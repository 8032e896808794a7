import { fnv1a } from '../../base/fnv1a';
import { MAX_DISPLACEMENT } from './find-unread';

const HASH_LENGTH = 4;

/**
 * Records which documents were read just before a cursor. Members of a replica set may store concurrent writes in
 * different orders, and a write that was rolled back is stored again later. So one id does not say which of its
 * neighbours were read. The window holds the id of a `base` a few documents back, and a short hash of each document
 * that was read around it. A replay starts at the base and skips the documents whose hashes it finds.
 */
export class ReorderWindow {
  /** The ids after the base that this reader has read, in its own order. */
  readonly #afterBase: string[] = [];
  #text: string | undefined;

  private constructor(
    public base: string,
    private readonly before: string[],
    /** The hashes of documents that the earlier reader had read after the base, and that this one has not seen yet. */
    private readonly expected: string[],
  ) {}

  /** The window of a reader that has read these ids last. There must be at least one. */
  static fromRecent(ids: readonly string[]): ReorderWindow {
    const [first, ...rest] = ids.slice(-2 * MAX_DISPLACEMENT - 1);
    const window = new ReorderWindow(first!, [], []);
    for (const id of rest) window.record(id);
    return window;
  }

  static parse(text: string): ReorderWindow {
    const [base = '', before = '', after = ''] = text.split('.');
    const hashes = (joined: string): string[] => joined.match(new RegExp(`.{${HASH_LENGTH}}`, 'g')) ?? [];
    return new ReorderWindow(base, hashes(before), hashes(after));
  }

  /** Whether this reader has seen every document that the earlier reader had read. */
  get isComplete(): boolean {
    return this.expected.length === 0;
  }

  /** Call it for each document after the base. Returns false if the earlier reader had read that one. */
  record(id: string): boolean {
    this.#text = undefined;
    const isNew = this.isComplete || !(take(this.expected, hashOf(id)) || take(this.before, hashOf(id)));
    if (this.#afterBase.push(id) > MAX_DISPLACEMENT) {
      if (this.before.push(hashOf(this.base)) > MAX_DISPLACEMENT) this.before.shift();
      this.base = this.#afterBase.shift()!;
    }
    return isNew;
  }

  toString(): string {
    return (this.#text ??= [
      this.base,
      this.before.join(''),
      [...this.#afterBase.map(hashOf), ...this.expected].join(''),
    ].join('.'));
  }
}

function hashOf(id: string): string {
  return (fnv1a(id) % 36 ** HASH_LENGTH).toString(36).padStart(HASH_LENGTH, '0');
}

function take(hashes: string[], hash: string): boolean {
  const index = hashes.indexOf(hash);
  return index >= 0 && hashes.splice(index, 1).length > 0;
}
