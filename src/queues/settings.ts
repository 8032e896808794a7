import { randomUUID } from 'node:crypto';
import type { Document } from 'mongodb';
import { describe } from '../base/checks';
import { unique } from '../base/collections';
import { invalid } from '../base/errors';
import { performance } from '../base/timers';
import { findDamage, ifPresent, isNumber, isObject, type Shape, soundFields } from '../tables/damage';
import type { Notifier } from '../leases/notifier';
import type { Table } from '../tables/table';
import type { Meta } from '../tables/table-setup';
import { withWriteDeadline } from '../tables/write-deadline';
import type { RateLimit } from './types';

/** Workers act on settings that are at most so old, and a change resolves only after this time. */
export const FRESH_MS = 250;

/** The notifier's topic for the names of queues whose settings have changed. */
export const SETTINGS_TOPIC = 'settings';

const PREFIX = 'queue ';
const MARKS_LAST_MS = 60_000;
const MAX_REMEMBERED = 1000;

export interface Settings {
  paused?: true;
  concurrency?: number;
  rateLimit?: RateLimit;
  /** Whether the queue has ever had a job with a priority, or with a group. */
  ranked?: true;
  grouped?: true;
  /** Whether it has ever had a job with dependencies or dependents. */
  linked?: true;
  /** New with each claim under `concurrency`. */
  claim?: string;
}

const SHAPE: Shape = {
  concurrency: ifPresent(isNumber),
  rateLimit: ifPresent(
    (limit) => isObject(limit) && isNumber((limit as RateLimit).max) && (limit as RateLimit).perMs > 0,
  ),
};

export type Feature = 'ranked' | 'grouped' | 'linked';

/** `null` removes a setting. */
export type SettingsChange = { [Name in 'paused' | 'concurrency' | 'rateLimit']?: Settings[Name] | null };

export function rateLogId(queue: string): string {
  return `rate ${queue}`;
}

/** What is stored about queues as a whole. */
export class SettingsStore {
  readonly #marked = new Set<string>();
  #markedSince = 0;
  /** By queue: the documents that `remove` has deleted, for a program that unbinds a queue and then binds it again. */
  readonly #removed = new Map<string, Meta[]>();

  constructor(
    private readonly meta: Table<Meta & Settings>,
    private readonly notifier: Notifier,
  ) {}

  async read(queue: string): Promise<Settings> {
    const stored = await this.meta.findOne({ _id: PREFIX + queue });
    if (!stored) return {};
    this.meta.setup.checkVersion(stored);
    const damage = findDamage(stored, SHAPE);
    if (damage)
      throw invalid(`The limits of the queue ${describe(queue)} cannot be read. ${damage} Call configure() again.`);
    return stored;
  }

  async readAll(): Promise<Map<string, Settings>> {
    const all = await this.meta.find({ _id: { $gt: PREFIX, $lt: 'queue!' } });
    return new Map(all.map((settings) => [settings._id.slice(PREFIX.length), soundFields(settings, SHAPE)]));
  }

  /** Resolves when every worker follows the change. */
  async change(queue: string, change: SettingsChange): Promise<void> {
    await this.restore(queue);
    const $set: Document = {};
    for (const [name, value] of Object.entries(change)) {
      if (value !== undefined) $set[name] = value === null ? '$$REMOVE' : { $literal: value };
    }
    await withWriteDeadline(this.meta, (meta, options, one) => {
      const v = { $multiply: [{ $cond: [{ $isNumber: '$v' }, '$v', this.meta.setup.spec.version] }, one] };
      return meta.updateOne({ _id: PREFIX + queue }, [{ $set: { ...$set, v } }], { ...options, upsert: true });
    });
    await this.#untilFollowed(queue);
  }

  /** Records that these queues use a feature. Resolves with whether that is news to some of their workers. */
  async mark(queues: string[], feature: Feature): Promise<boolean> {
    if (performance.now() - this.#markedSince > MARKS_LAST_MS) {
      this.#marked.clear();
      this.#markedSince = performance.now();
    }
    const update = { $set: { [feature]: true }, $setOnInsert: { v: this.meta.setup.spec.version } };
    const marks = unique(queues).map(async (queue) => {
      if (this.#marked.has(`${feature} ${queue}`)) return false;
      const isNews = await this.#upsert(PREFIX + queue, update);
      this.#marked.add(`${feature} ${queue}`);
      if (isNews) this.notifier.send(SETTINGS_TOPIC, [queue]);
      return isNews;
    });
    return (await Promise.all(marks)).includes(true);
  }

  /** Resolves with true only if no other claim has been recorded since `seen` was read, and the limit is the same. */
  async recordClaim(queue: string, seen: Settings): Promise<boolean> {
    const claim = randomUUID();
    const where = { concurrency: seen.concurrency, claim: { $in: [seen.claim ?? null, claim] } };
    return (await this.meta.apply([PREFIX + queue], { update: { $set: { claim } } }, where)) > 0;
  }

  /** Deletes all that is stored about the queue, if `isUnused` says so both before and afterwards. */
  async remove(queue: string, isUnused: (settings: Settings) => Promise<boolean>): Promise<void> {
    const ids = [PREFIX + queue, rateLogId(queue)];
    const stored = await this.meta.find({ _id: { $in: ids } });
    const settings = stored.find(({ _id }) => _id === ids[0]) ?? {};
    if (stored.length === 0 || !(await isUnused(settings))) return;
    if (this.#removed.size === MAX_REMEMBERED) this.#removed.delete(this.#removed.keys().next().value!);
    this.#removed.set(queue, stored);
    this.#marked.clear();
    await this.meta.apply(ids, { update: 'delete' });
    if (!(await isUnused(settings))) await this.restore(queue);
  }

  /** Undoes this instance's `remove`. */
  async restore(queue: string): Promise<void> {
    const documents = this.#removed.get(queue);
    if (!documents) return;
    for (const { _id, ...fields } of documents) await this.#upsert(_id, { $setOnInsert: fields });
    this.#removed.delete(queue);
    await this.#untilFollowed(queue);
  }

  #untilFollowed(queue: string): Promise<void> {
    this.notifier.send(SETTINGS_TOPIC, [queue]);
    return this.meta.database.time.pause(FRESH_MS + 1);
  }

  /** Resolves with whether that has changed anything. */
  async #upsert(_id: string, update: Document): Promise<boolean> {
    const written = await this.meta.run((meta, options) =>
      meta.updateOne({ _id }, update, { ...options, upsert: true }),
    );
    return written.modifiedCount + written.upsertedCount > 0;
  }
}
