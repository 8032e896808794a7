import type { Document } from 'mongodb';
import { ignore } from '../base/async';
import { GlobIndex } from '../base/glob-index';
import { performance } from '../base/timers';
import type { Bus } from '../bus/bus';
import { isText } from '../tables/damage';
import { openTable, type Table } from '../tables/table';
import type { TableSpec } from '../tables/table-setup';
import { withWriteDeadline } from '../tables/write-deadline';
import { PatternCache } from './pattern-cache';
import type { Binding } from './types';

/** So many pattern bindings are simply read with each publish. */
const MAX_UNCACHED = 32;
const MIN_CACHE_LIFE_MS = 2000;

const BINDINGS: TableSpec = {
  suffix: 'bindings',
  version: 1,
  indexes: [
    { name: 'topic', key: { pattern: 1, topic: 1 } },
    { name: 'cached', key: { pattern: 1, cached: 1 } },
  ],
};

interface BindingDocument extends Binding {
  _id: string;
  v: number;
  /** The name of a `PatternCache` that has it. */
  cached?: string;
}

/** Which queues get a topic's jobs. Each publish asks the database, so a binding counts in every process at once. */
export class Bindings {
  readonly table: Table<BindingDocument>;
  #cache: PatternCache | undefined;
  #mayCacheAt = 0;

  constructor(
    bus: Bus,
    private readonly warn: (message: string) => void,
  ) {
    this.table = openTable(bus, BINDINGS);
  }

  async add({ queue, topic, pattern }: Binding): Promise<void> {
    await withWriteDeadline(this.table, (bindings, options, one) => {
      const $set = {
        v: { $multiply: [BINDINGS.version, one] },
        queue: { $literal: queue },
        topic: { $literal: topic },
        pattern,
      };
      return bindings.updateOne({ _id: idOf(queue, topic) }, [{ $set }], { ...options, upsert: true });
    });
  }

  async remove(queue: string, topic: string): Promise<boolean> {
    return (await this.table.apply([idOf(queue, topic)], { update: 'delete' }, undefined, { once: true })) > 0;
  }

  async list(filter: Partial<Binding>): Promise<Binding[]> {
    const found = await this.#read(filter, { queue: 1, topic: 1 });
    return found.map(({ queue, topic, pattern }) => ({ queue, topic, pattern }));
  }

  async hasQueue(queue: string): Promise<boolean> {
    const start = idOf(queue, '').slice(0, -3);
    return (await this.table.findOne({ _id: { $gt: start, $lt: `${start}#` } }, { _id: 1 })) !== null;
  }

  /** The queues of each topic, by one read. */
  async queuesOf(topics: string[]): Promise<Map<string, string[]>> {
    const cache = this.#cache;
    const matches = new Map(topics.map((topic) => [topic, cache?.matching(topic) ?? []]));
    const branches = [
      { pattern: false, topic: { $in: topics } },
      ...(cache
        ? [{ pattern: true, cached: { $ne: cache.name } }, { _id: { $in: [...new Set([...matches.values()].flat())] } }]
        : [{ pattern: true }]),
    ];
    const found = await this.#read({ $or: branches });

    const queues = new Map(topics.map((topic) => [topic, new Set<string>()]));
    const patterns = new GlobIndex<string[]>();
    let uncached = 0;
    for (const { queue, topic, pattern, cached } of found) {
      if (!pattern) queues.get(topic)?.add(queue);
      else if (!patterns.get(topic)?.push(queue)) patterns.set(topic, [queue]);
      if (pattern && (!cache || cached !== cache.name)) uncached++;
    }
    if (patterns.size > 0)
      for (const [topic, names] of queues) for (const queue of patterns.matching(topic).flat()) names.add(queue);
    if (uncached > MAX_UNCACHED && performance.now() >= this.#mayCacheAt) await this.#renewCache().catch(ignore);
    return new Map([...queues].map(([topic, names]) => [topic, [...names].sort()]));
  }

  /** A failure, such as a missing privilege, only leaves publishing as slow as it was. */
  async #renewCache(): Promise<void> {
    this.#mayCacheAt = performance.now() + MIN_CACHE_LIFE_MS;
    const all = await this.#read({ pattern: true });
    const { name } = (this.#cache = new PatternCache(all));
    const ids = all.flatMap(({ _id, cached }) => (cached === name ? [] : _id));
    while (ids.length > 0) await this.table.apply(ids.splice(0, 5000), { update: { $set: { cached: name } } });
  }

  /** A binding whose fields are damaged still has its queue and its topic in its id. */
  async #read(filter: Document, sort?: Document): Promise<BindingDocument[]> {
    return (await this.table.find(filter, { sort })).flatMap((doc) => {
      if (isText(doc.queue) && isText(doc.topic)) return doc;
      const [queue, topic] = namesIn(doc._id);
      const fix =
        topic === undefined ? 'It is ignored. Delete it.' : 'Its id stands in for it. Call bind() or unbind() for it.';
      this.warn(`The stored binding with the _id ${String(doc._id)} is damaged. ${fix}`);
      return topic === undefined ? [] : { ...doc, queue: queue!, topic };
    });
  }
}

function idOf(queue: string, topic: string): string {
  return JSON.stringify([queue, topic]);
}

function namesIn(id: string): string[] {
  try {
    const names: unknown = JSON.parse(id);
    return Array.isArray(names) && names.every(isText) ? (names as string[]) : [];
  } catch {
    return [];
  }
}
