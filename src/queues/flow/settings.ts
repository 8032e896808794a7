import type { Collection, Document } from 'mongodb';
import { performance } from '../../base/timers';
import type { Meta, Table } from '../../leases/table';
import type { Signals } from '../../leases/wake-signals';
import type { JobDocument } from '../job-document';
import type { RateLimit } from '../types';

/** Workers act on settings that are at most so old, and a change resolves only after this time. */
export const FRESH_MS = 250;

/** The signals' topic for the names of queues whose settings have changed. */
export const SETTINGS_TOPIC = 'settings';

const PREFIX = 'queue ';
const MARKS_LAST_MS = 60_000;

export interface Settings {
  paused?: true;
  concurrency?: number;
  rateLimit?: RateLimit;
  /** Whether the queue has ever had a job with a priority, or with a group. */
  ranked?: true;
  grouped?: true;
  /** New with each claim under `concurrency`. */
  claim?: string;
}

/** `null` removes a setting. */
export type SettingsChange = { [Name in 'paused' | 'concurrency' | 'rateLimit']?: Settings[Name] | null };

/** What is stored about queues as a whole. */
export class SettingsStore {
  readonly #marked = new Set<string>();
  #markedSince = 0;

  constructor(
    private readonly jobs: Table<JobDocument>,
    private readonly signals: Signals,
  ) {}

  async read(queue: string): Promise<Settings> {
    const stored = await this.#retry((meta) => meta.findOne({ _id: PREFIX + queue }));
    if (stored) this.jobs.checkVersion(stored);
    return stored ?? {};
  }

  async readAll(): Promise<Map<string, Settings>> {
    const all = await this.#retry((meta) => meta.find({ _id: { $gt: PREFIX, $lt: 'queue!' } }).toArray());
    return new Map(all.map((settings) => [settings._id.slice(PREFIX.length), settings]));
  }

  /** Resolves when every worker follows the change. */
  async change(queue: string, change: SettingsChange): Promise<void> {
    const $set: Document = {};
    for (const [name, value] of Object.entries(change)) {
      if (value !== undefined) $set[name] = value === null ? '$$REMOVE' : { $literal: value };
    }
    await this.jobs.inTime((_, meta, { one, maxTimeMS }) => {
      const v = { $ifNull: [{ $multiply: ['$v', one] }, { $multiply: [this.jobs.spec.version, one] }] };
      return meta.updateOne({ _id: PREFIX + queue }, [{ $set: { ...$set, v } }], { upsert: true, maxTimeMS });
    });
    this.signals.send(SETTINGS_TOPIC, [queue]);
    await this.jobs.database.time.pause(FRESH_MS + 1);
  }

  /** Records that a queue uses a feature. Resolves with whether that is news to its workers. */
  async mark(queue: string, feature: 'ranked' | 'grouped'): Promise<boolean> {
    if (performance.now() - this.#markedSince > MARKS_LAST_MS) {
      this.#marked.clear();
      this.#markedSince = performance.now();
    }
    const name = `${feature} ${queue}`;
    if (this.#marked.has(name)) return false;
    const update = { $set: { [feature]: true }, $setOnInsert: { v: this.jobs.spec.version } };
    const written = await this.#retry((meta) => meta.updateOne({ _id: PREFIX + queue }, update, { upsert: true }));
    this.#marked.add(name);
    const isNews = written.modifiedCount + written.upsertedCount > 0;
    if (isNews) this.signals.send(SETTINGS_TOPIC, [queue]);
    return isNews;
  }

  /** Resolves with true only if no other claim has been recorded since `seen` was read, and the limit is the same. */
  async recordClaim(queue: string, seen: Settings, claim: string): Promise<boolean> {
    const filter: Document = {
      _id: PREFIX + queue,
      concurrency: seen.concurrency,
      claim: { $in: [seen.claim ?? null, claim] },
    };
    return (await this.#retry((meta) => meta.updateOne(filter, { $set: { claim } }))).matchedCount > 0;
  }

  #retry<T>(operation: (meta: Collection<Meta & Settings>) => Promise<T>): Promise<T> {
    return this.jobs.retry((_, meta) => operation(meta));
  }
}
