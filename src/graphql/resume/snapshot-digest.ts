import { hash } from 'node:crypto';
import { stableJson } from './signed-cursors';

/**
 * A hash of what a resolver does before it asks for a message: the results that it yields, such as a snapshot, and the
 * topics that it chooses. A run may resume only if its hash equals the earlier run's. After a newer snapshot the missed
 * messages would be applied twice, and on another topic the client would see history that it had no right to.
 */
export class SnapshotDigest {
  results = 0;
  #digest = '';

  /** The number of results in the snapshot that has this text. */
  static resultsOf(text: string): number {
    return parseInt(text);
  }

  get text(): string {
    return `${this.results}.${this.#digest.slice(0, 8)}`;
  }

  addResult(result: object): void {
    this.results++;
    this.#add(result);
  }

  addTopics(topics: readonly string[], pattern: boolean): void {
    this.#add([topics.toSorted(), pattern]);
  }

  #add(value: object): void {
    this.#digest = hash('sha256', this.#digest + stableJson(value), 'base64url');
  }
}
