import { GlobIndex } from '../base/glob-index';
import { LruCache } from '../base/lru-cache';
import type { Subscriber } from './subscriber';

const MAX_CACHED_TOPICS = 10_000;

type Group = Set<Subscriber>;

/** Finds a topic's subscribers, at a cost that does not grow with the number of other topics and patterns. */
export class Router {
  readonly #exact = new Map<string, Group>();
  readonly #patterns = new GlobIndex<Group>();
  /** The groups of subscribers for each recent topic, so that patterns are matched once per topic. */
  readonly #cache = new LruCache<string, readonly Group[]>(MAX_CACHED_TOPICS);

  add(subscriber: Subscriber): void {
    const { topics, pattern } = subscriber.interest;
    const groups = pattern ? this.#patterns : this.#exact;
    for (const topic of topics) {
      if (groups.get(topic)?.add(subscriber)) continue;
      groups.set(topic, new Set([subscriber]));
      this.#invalidate(topic, pattern);
    }
  }

  remove(subscriber: Subscriber): void {
    const { topics, pattern } = subscriber.interest;
    const groups = pattern ? this.#patterns : this.#exact;
    for (const topic of topics) {
      const group = groups.get(topic);
      if (!group?.delete(subscriber) || group.size > 0) continue;
      groups.delete(topic);
      this.#invalidate(topic, pattern);
    }
  }

  wants(topic: string): boolean {
    return this.#patterns.size === 0 ? this.#exact.has(topic) : this.groupsFor(topic).length > 0;
  }

  /** A subscriber whose patterns overlap is in several of the groups. */
  groupsFor(topic: string): readonly Group[] {
    return this.#cache.get(topic) ?? this.#match(topic);
  }

  #match(topic: string): readonly Group[] {
    const exact = this.#exact.get(topic);
    const groups = this.#patterns.matching(topic);
    if (exact) groups.unshift(exact);
    this.#cache.set(topic, groups);
    return groups;
  }

  #invalidate(topic: string, pattern: boolean): void {
    if (pattern) this.#cache.clear();
    else this.#cache.delete(topic);
  }
}
