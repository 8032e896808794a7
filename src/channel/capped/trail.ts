import { fnv1a } from '../../base/fnv1a';
import { MAX_DISPLACEMENT } from './find-unread';

const MARK_LENGTH = 4;

/**
 * The documents that lead up to a place. Members of a replica set may store concurrent writes in different orders, and
 * a write that was rolled back comes again further on, so one document does not say which of its neighbours were read.
 * A trail names a `base` a few documents back, and has a short mark for each document that was read around it.
 */
export class Trail {
  /** The documents after the base that this reader has passed, in its own order. */
  readonly #passed: string[] = [];
  #text: string | undefined;

  private constructor(
    public base: string,
    private readonly before: string[],
    /** Documents that were read after the base elsewhere, and that this reader has yet to meet. */
    private readonly expected: string[],
  ) {}

  /** The trail of a reader that has passed these ids, of which there is one at least. */
  static behind(ids: readonly string[]): Trail {
    const [first, ...rest] = ids.slice(-2 * MAX_DISPLACEMENT - 1);
    const trail = new Trail(first!, [], []);
    for (const id of rest) trail.pass(id);
    return trail;
  }

  static parse(text: string): Trail {
    const [base = '', before = '', after = ''] = text.split('.');
    const marks = (joined: string): string[] => joined.match(new RegExp(`.{${MARK_LENGTH}}`, 'g')) ?? [];
    return new Trail(base, marks(before), marks(after));
  }

  /** Whether every document that was read elsewhere has been met. */
  get met(): boolean {
    return this.expected.length === 0;
  }

  /** Takes the documents after the base in turn. Returns false for one that was read elsewhere already. */
  pass(id: string): boolean {
    this.#text = undefined;
    const isNew = this.met || !(take(this.expected, markOf(id)) || take(this.before, markOf(id)));
    if (this.#passed.push(id) > MAX_DISPLACEMENT) {
      if (this.before.push(markOf(this.base)) > MAX_DISPLACEMENT) this.before.shift();
      this.base = this.#passed.shift()!;
    }
    return isNew;
  }

  toString(): string {
    return (this.#text ??= [
      this.base,
      this.before.join(''),
      [...this.#passed.map(markOf), ...this.expected].join(''),
    ].join('.'));
  }
}

function markOf(id: string): string {
  return (fnv1a(id) % 36 ** MARK_LENGTH).toString(36).padStart(MARK_LENGTH, '0');
}

function take(marks: string[], mark: string): boolean {
  const index = marks.indexOf(mark);
  return index >= 0 && marks.splice(index, 1).length > 0;
}
