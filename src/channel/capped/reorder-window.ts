import { fnv1a } from '../../base/fnv1a';
import { MAX_DISPLACEMENT } from './find-unread';

const HASH_LENGTH = 4;

/**
 * The documents that lead up to a place. Members of a replica set may store concurrent writes in different orders, and
 * a write that was rolled back comes again further on, so one document does not say which of its neighbours were read.
 * A trail names a `base` a few documents back, and has a short mark for each document that was read around it.
 */
export class ReorderWindow {
  /** The documents after the base that this reader has passed, in its own order. */
  readonly #afterBase: string[] = [];
  #text: string | undefined;

  private constructor(
    public base: string,
    private readonly before: string[],
    /** Documents that were read after the base elsewhere, and that this reader has yet to meet. */
    private readonly expected: string[],
  ) {}

  /** The trail of a reader that has passed these ids, of which there is one at least. */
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

  /** Whether every document that was read elsewhere has been met. */
  get isComplete(): boolean {
    return this.expected.length === 0;
  }

  /** Takes the documents after the base in turn. Returns false for one that was read elsewhere already. */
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
