import type { ClientSession, Document, Filter } from 'mongodb';
import { describe } from '../base/checks';
import { invalid } from '../base/errors';
import { isRecurring } from '../calendar/timing';
import type { Transition } from '../leases/claim';
import type { Notifier } from '../leases/notifier';
import { both, BY_ID, type Table } from '../leases/table';
import { withWriteDeadline } from '../leases/write-deadline';
import {
  damageOf,
  DUE_TOPIC,
  type ScheduleDocument,
  SCHEDULES,
  type SchedulesMeta,
  type ScheduleTable,
} from './schedule-document';
import { NOT_BEGUN, scheduleTransition, storeTransition } from './transitions';

/** An older reading of `pauseAll` is repeated before a batch starts, and `pauseAll` waits that long. */
export const FRESH_PAUSE_MS = 100;
/** An older claim is renewed before it starts, because `cancel` waits only a little longer for it. */
export const FRESH_CLAIM_MS = 500;

/** How long `cancel` gives an occurrence that has begun to finish, so that nothing arrives after it has returned. */
const CANCEL_WAITS_MS = [2, 5, 10, 20, 50, 100, 200, 500];
/** A claim that has lasted so long is not about to be released. */
const RELEASE_MS = 1000;
/** Less than a schedule is ever put off by, so that a query falls between two claims. */
const MAX_POLL_MS = 50;
const IDS_PER_READ = 50_000;
const IDS_PER_WRITE = 1000;

/** Limits a change to a stored schedule of one of these topics. One of another topic is left as it is. */
export type Topics = readonly string[] | undefined;

type Query = Filter<ScheduleDocument>;

export function named(key: string, within: Topics): Query {
  return { _id: key, ...ofTopics(within) };
}

function ofTopics(within: Topics): Query {
  return within ? { topic: { $in: within } } : {};
}

/** Reads and changes stored schedules, beside processes that are firing them. `registry.ts` stores definitions. */
export class ScheduleStore {
  readonly #meta: Table<SchedulesMeta>;

  constructor(
    readonly table: ScheduleTable,
    private readonly notifier: Notifier,
  ) {
    this.#meta = table.meta();
  }

  within(session: ClientSession | undefined): ScheduleStore {
    return session ? new ScheduleStore(this.table.within(session), this.notifier) : this;
  }

  async get(key: string, within?: Topics): Promise<ScheduleDocument | null> {
    const doc = await this.table.findOne(named(key, within));
    if (doc) this.table.setup.checkVersion(doc);
    return doc;
  }

  /** As `get`, for a change that needs the schedule to be whole. */
  async getSound(key: string, within?: Topics): Promise<ScheduleDocument | null> {
    await this.table.ready();
    const doc = await this.get(key, within);
    const damage = doc && damageOf(doc);
    if (damage) throw invalid(`The schedule ${describe(key)} cannot run. ${damage} Cancel it, and schedule it again.`);
    return doc;
  }

  /** The lease of each of these that is active. */
  async activeLeases(keys: string[]): Promise<Map<string, string | undefined>> {
    const found = await this.table.find(
      { _id: { $in: keys }, status: 'active' },
      { projection: { lease: 1 }, hint: BY_ID },
    );
    return new Map(found.map(({ _id, lease }) => [_id, lease]));
  }

  list(query: Query, limit: number): Promise<ScheduleDocument[]> {
    const sort = { runAt: 1, _id: 1 } as const;
    return this.table.scan((schedules, options) => schedules.find(query, { ...options, sort, limit }), {
      what: 'schedules',
    });
  }

  /** The `hash` of each match, by its key. */
  async hashes(query: Query): Promise<Map<string, string | undefined>> {
    const found = await this.table.scan(
      (schedules, options) => schedules.find(query, { ...options, projection: { hash: 1 } }),
      {
        what: 'keys',
        fix: 'Use a longer keyPrefix',
      },
    );
    return new Map(found.map(({ _id, hash }) => [_id, hash]));
  }

  async count(query: Query): Promise<number> {
    const pipeline = [{ $match: query }, { $group: { _id: null, count: { $sum: 1 } } }];
    const [all] = await this.table.scan((schedules, options) =>
      schedules.aggregate<{ count: number }>(pipeline, options),
    );
    return all?.count ?? 0;
  }

  purge(): Promise<number> {
    return this.#deleteAll({}, { update: 'delete' });
  }

  async cancel(key: string, within?: Topics): Promise<boolean> {
    const { time } = this.table.database;
    const remove = async (evenIfBusy: boolean): Promise<boolean> =>
      (await this.#delete([key], storeTransition({ type: 'cancel', evenIfBusy }), ofTopics(within))) > 0;
    // A transaction sees one moment, so it would wait in vain for a claim to end.
    if (this.table.session) return remove(true);
    for (const waitMs of CANCEL_WAITS_MS) {
      if (await remove(false)) return true;
      const doc = await this.get(key, within);
      if (!doc) return false;
      if (doc.attempts > 0 && !isRecurring(doc.timing ?? {})) break;
      await time.pause(waitMs);
    }
    if (!(await remove(true))) return (await this.#cancelReleased(ofTopics(within), [key])) > 0;
    // A busy schedule is claimed again and again, so the claim that we have passed over may be a new one.
    await time.pause(FRESH_CLAIM_MS + 100);
    return true;
  }

  async cancelMany(query: Query): Promise<number> {
    const cancelled = await this.#deleteAll(query, storeTransition({ type: 'cancel', evenIfBusy: true }));
    return this.table.session ? cancelled : cancelled + (await this.#cancelReleased(query));
  }

  pause(key: string, within?: Topics): Promise<boolean> {
    return this.#update(this.table, named(key, within), storeTransition({ type: 'pause' }));
  }

  async resume(key: string, within?: Topics): Promise<boolean> {
    for (;;) {
      const doc = await this.getSound(key, within);
      if (!doc || doc.status === 'active') return doc !== null;
      const now = this.table.database.clock.now();
      const transition = scheduleTransition(doc, { type: 'resume', now });
      const isDone = await (transition.update === 'delete'
        ? this.#delete([key], transition, ofTopics(within))
        : this.#update(this.table, named(key, within), transition));
      if (!isDone) continue;
      this.notifier.sendDue(DUE_TOPIC, now, this.table.session);
      return true;
    }
  }

  readPause(): Promise<SchedulesMeta | null> {
    return this.#meta.findOne({ _id: SCHEDULES.suffix });
  }

  async pauseAll(): Promise<void> {
    const when = { $or: [{ pausedAt: { $exists: false } }, { resumedAt: { $exists: true } }] };
    const update = { $currentDate: { pausedAt: true }, $unset: { resumedAt: true } };
    await this.#update(this.#meta, { _id: SCHEDULES.suffix }, { when, update });
    await this.table.database.time.pause(FRESH_PAUSE_MS + 2);
  }

  async resumeAll(): Promise<void> {
    const when = { pausedAt: { $exists: true }, resumedAt: { $exists: false } };
    await this.#update(this.#meta, { _id: SCHEDULES.suffix }, { when, update: { $currentDate: { resumedAt: true } } });
    this.notifier.sendDue(DUE_TOPIC, 0);
  }

  /**
   * A one-off can be claimed only to be put off, or to find that all is paused. So this follows the ones that match until
   * each is gone, is released and cancelled, or stays under one claim. It resolves with how many it has cancelled.
   */
  async #cancelReleased(query: Query, keys?: string[]): Promise<number> {
    /** By lease, in milliseconds of waiting. */
    const firstSeenAt = new Map<string, number>();
    const notYetTried = { $or: [NOT_BEGUN, { attempts: 1, lease: { $exists: true } }] };
    let waitedMs = 0;
    let cancelled = 0;
    for (let waitMs = 2; ; waitMs = Math.min(MAX_POLL_MS, 2 * waitMs)) {
      const filter = { ...both(query, notYetTried), ...(keys && { _id: { $in: keys } }) };
      const projection = { attempts: 1, lease: 1 };
      const found = await this.table.scan((schedules, options) => schedules.find(filter, { ...options, projection }));
      for (const { lease } of found) if (lease && !firstSeenAt.has(lease)) firstSeenAt.set(lease, waitedMs);
      const open = found.filter(
        ({ attempts, lease }) => !(attempts > 0) || waitedMs - firstSeenAt.get(lease!)! < RELEASE_MS,
      );
      if (open.length === 0) return cancelled;
      keys = open.map(({ _id }) => _id);
      if (open.every(({ attempts }) => attempts > 0)) {
        await this.table.database.time.pause(waitMs);
        waitedMs += waitMs;
      }
      cancelled += await this.#delete(keys, storeTransition({ type: 'cancel', evenIfBusy: false }), query);
    }
  }

  async #deleteAll(query: Query, transition: Transition): Promise<number> {
    const shape = { projection: { _id: 1 }, limit: IDS_PER_READ };
    for (let deleted = 0; ;) {
      const found = await this.table.scan((schedules, options) =>
        schedules.find(both(query, transition.when), { ...options, ...shape }),
      );
      deleted += await this.#delete(
        found.map(({ _id }) => _id),
        transition,
        query,
      );
      if (found.length < IDS_PER_READ) return deleted;
    }
  }

  /** A page at a time, so that each write ends within its deadline. */
  async #delete(keys: string[], transition: Transition, where: Query): Promise<number> {
    let deleted = 0;
    for (let start = 0; start < keys.length; start += IDS_PER_WRITE)
      deleted += await this.table.apply(keys.slice(start, start + IDS_PER_WRITE), transition, where, { once: true });
    return deleted;
  }

  async #update<Doc extends Document>(
    table: Table<Doc>,
    filter: Document,
    { when, update }: Transition,
  ): Promise<boolean> {
    const { matchedCount } = await withWriteDeadline(table, (collection, options, one) =>
      collection.updateOne({ ...filter, ...when, $expr: one }, update as Document, options),
    );
    return matchedCount > 0;
  }
}
