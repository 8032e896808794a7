// For model tests: applies a state machine's transitions to documents in an array, as a server would.
import { seededRandom } from '../../scripts/soak/faults';
import type { Transition } from '../../src/tables/table';
import { updated } from '../../src/memory/storage/changes';
import { compileFilter } from '../../src/memory/storage/language';
import { received } from '../../src/memory/storage/wire';

export class Model {
  readonly docs = new Map<string, any>();
  readonly random: () => number;
  now = 1_000_000;
  #tokens = 0;

  constructor(seed: number) {
    this.random = seededRandom(seed);
  }

  get date() {
    return new Date(this.now);
  }

  pick<T>(items: Iterable<T>): T | undefined {
    const all = [...items];
    return all[Math.floor(this.random() * all.length)];
  }

  lease(ms: number) {
    return { token: `token ${++this.#tokens}`, until: new Date(this.now + ms) };
  }

  /** Returns whether the document matched. `isAllowed` stands for a unique index. */
  apply(id: string, transition: Transition, where: object = {}, isAllowed: (doc: any) => boolean = () => true) {
    const { when = {}, update } = received(transition, { ignoreUndefined: true });
    const doc = this.docs.get(id);
    if (!doc || !compileFilter(where)(doc) || !compileFilter(when)(doc)) return false;
    if (update === 'delete') return this.docs.delete(id);
    const next = updated(doc, update, this.now);
    return isAllowed(next) && !!this.docs.set(id, next);
  }
}
