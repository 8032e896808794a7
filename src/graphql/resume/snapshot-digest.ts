import { hash } from 'node:crypto';
import { stableJson } from './signed-cursors';

/**
 * What a resolver does before it asks for a message: the results that it gives, such as a snapshot, and the topics that
 * it chooses. A run can go on from another's place only if it opens in the same way. With a newer snapshot it would
 * take the missed messages for known, and with another topic it would show a past that the client had no right to.
 */
export class SnapshotDigest {
  results = 0;
  #digest = '';

  /** How many results the opening with this text had. */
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
