import { ignore } from '../base/async';
import { GlobIndex } from '../base/glob-index';
import { performance } from '../base/timers';
import type { Bus } from '../bus/bus';
import { Table, type TableSpec } from '../leases/table';
import { PatternCache } from './pattern-cache';
import type { Binding } from './types';

/** So many pattern bindings are simply read with each publish. */
const MAX_UNCACHED = 32;
const MIN_CACHE_LIFE_MS = 2000;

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

  constructor(bus: Bus) {
    const indexes: TableSpec['indexes'] = [
      { name: 'topic', key: { pattern: 1, topic: 1 } },
      { name: 'cached', key: { pattern: 1, cached: 1 } },
    ];
    this.table = new Table(bus, { suffix: 'bindings', version: 1, indexes });
  }

  async add(binding: Binding): Promise<void> {
    const _id = JSON.stringify([binding.queue, binding.topic]);
    const { queue, topic, pattern } = binding;
    await this.table.inTime((bindings, _, { one, maxTimeMS }) => {
      const $set = {
        v: { $multiply: [this.table.spec.version, one] },
        queue: { $literal: queue },
        topic: { $literal: topic },
        pattern,
      };
      return bindings.updateOne({ _id }, [{ $set }], { upsert: true, maxTimeMS });
    });
  }

  async remove(queue: string, topic: string): Promise<boolean> {
    const _id = JSON.stringify([queue, topic]);
    return (await this.table.once((bindings) => bindings.deleteOne({ _id }))).deletedCount > 0;
  }

  list(filter: Partial<Binding>): Promise<Binding[]> {
    const options = { sort: { queue: 1, topic: 1 }, projection: { _id: 0, queue: 1, topic: 1, pattern: 1 } } as const;
    return this.table.retry((bindings) => bindings.find(filter, options).toArray());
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
    const found = await this.table.retry((bindings) =>
      bindings.find({ $or: branches }, { batchSize: 100_000 }).toArray(),
    );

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
    const options = { projection: { topic: 1, cached: 1 }, batchSize: 100_000 };
    const all = await this.table.retry((bindings) => bindings.find({ pattern: true }, options).toArray());
    const { name } = (this.#cache = new PatternCache(all));
    const ids = all.flatMap(({ _id, cached }) => (cached === name ? [] : _id));
    for (let start = 0; start < ids.length; start += 5000) {
      const filter = { _id: { $in: ids.slice(start, start + 5000) } };
      await this.table.retry((bindings) => bindings.updateMany(filter, { $set: { cached: name } }));
    }
  }
}
