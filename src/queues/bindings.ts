import { matchesGlob } from '../base/glob';
import type { Bus } from '../bus/bus';
import { Table } from '../leases/table';
import type { Binding } from './types';

interface BindingDocument extends Binding {
  _id: string;
  v: number;
}

/** Which queues get a topic's jobs. Nothing is cached, so a binding counts in every process at once. */
export class Bindings {
  readonly table: Table<BindingDocument>;

  constructor(bus: Bus) {
    const indexes = [{ name: 'topic', key: { pattern: 1, topic: 1 } }];
    this.table = new Table(bus, { suffix: 'bindings', version: 1, indexes });
  }

  async add(binding: Binding): Promise<void> {
    const _id = JSON.stringify([binding.queue, binding.topic]);
    const $set = { v: this.table.spec.version, ...binding };
    await this.table.retry((bindings) => bindings.updateOne({ _id }, { $set }, { upsert: true }));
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
    const filter = { $or: [{ pattern: true }, { pattern: false, topic: { $in: topics } }] };
    const found = await this.table.retry((bindings) => bindings.find(filter).toArray());
    const queues = new Map(topics.map((topic) => [topic, new Set<string>()]));
    for (const { queue, topic, pattern } of found) {
      const matches = pattern ? topics.filter((each) => matchesGlob(topic, each)) : [topic];
      for (const match of matches) queues.get(match)?.add(queue);
    }
    return new Map([...queues].map(([topic, names]) => [topic, [...names].sort()]));
  }
}
