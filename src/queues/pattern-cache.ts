import { createHash } from 'node:crypto';
import { GlobIndex } from '../base/glob-index';

export interface PatternBinding {
  _id: string;
  topic: string;
}

/**
 * A set of pattern bindings, with a name that is a digest of their ids. A stored binding that carries the name is
 * therefore in the set, whichever process wrote it there, and need not be read unless it matches.
 */
export class PatternCache {
  readonly name: string;
  readonly #ids = new GlobIndex<string[]>();

  constructor(bindings: PatternBinding[]) {
    const digest = createHash('sha256');
    for (const { _id, topic } of bindings.toSorted((a, b) => (a._id < b._id ? -1 : 1))) {
      digest.update(_id);
      if (!this.#ids.get(topic)?.push(_id)) this.#ids.set(topic, [_id]);
    }
    this.name = digest.digest('base64url').slice(0, 16);
  }

  /** The ids of those that match. They may have been removed or changed since. */
  matching(topic: string): string[] {
    return this.#ids.matching(topic).flat();
  }
}
