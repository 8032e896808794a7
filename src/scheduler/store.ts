import type { ClientSession, Document } from 'mongodb';
import { describe } from '../base/checks';
import { pagesOf } from '../base/collections';
import { invalid } from '../base/errors';
import { isRecurring } from '../calendar/timing';
import type { Notifier } from '../leases/notifier';
import { both, BY_ID, idsOf, type Table, type Transition } from '../tables/table';
import { withWriteDeadline } from '../tables/write-deadline';
import { damageOf, DUE_TOPIC, type ScheduleDocument, SCHEDULES, type SchedulesMeta } from './schedule-document';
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
const META = { _id: SCHEDULES.suffix };

/** Reads and changes stored schedules, beside processes that are firing them. `registry.ts` stores definitions. */
export class ScheduleStore {
  /** With `topics`, a schedule of another topic is neither read nor changed by its key. */
  constructor(
    readonly table: Table<ScheduleDocument>,
    private readonly notifier: Notifier,
    readonly topics?: readonly string[],
  ) {}

  within(session: ClientSession | undefined, topics?: readonly string[]): ScheduleStore {
    return (session ?? topics) ? new ScheduleStore(this.table.within(session), this.notifier, topics) : this;
  }

  get ofTopics(): Document {
    return this.topics ? { topic: { $in: this.topics } } : {};
  }

  named(key: string): Document {
    return { _id: key, ...this.ofTopics };
  }

  /** Says that a schedule is due at `time`. `key` names it, if there is only one. */
  wakeSchedulers(time: number, key?: string): void {
    this.notifier.sendDue(DUE_TOPIC, time, this.table.session, key);
  }

  async get(key: string): Promise<ScheduleDocument | null> {
    const doc = await this.table.findOne(this.named(key));
    if (doc) this.table.setup.checkVersion(doc);
    return doc;
  }

  /** As `get`, for a change that needs the schedule to be whole. */
  async getSound(key: string): Promise<ScheduleDocument | null> {
    await this.table.ready();
    const doc = await this.get(key);
    const damage = doc && damageOf(doc);
    if (damage) throw invalid(`The schedule ${describe(key)} cannot run. ${damage} Cancel it, and schedule it again.`);
    return doc;
  }

  /** The lease of each of these that is active. */
  async activeLeases(keys: string[]): Promise<Map<string, string | undefined>> {
    const filter = { _id: { $in: keys }, status: 'active' };
    const found = await this.table.find(filter, { projection: { lease: 1 }, hint: BY_ID });
    return new Map(found.map(({ _id, lease }) => [_id, lease]));
  }

  list(query: Document, limit: number): Promise<ScheduleDocument[]> {
    return this.table.scan(query, { sort: { runAt: 1, _id: 1 }, limit, what: 'schedules' });
  }

  /** The `hash` of each match, by its key. */
  async hashes(query: Document): Promise<Map<string, string | undefined>> {
    const found = await this.table.scan(query, {
      projection: { hash: 1 },
      what: 'keys',
      fix: 'Use a longer keyPrefix',
    });
    return new Map(found.map(({ _id, hash }) => [_id, hash]));
  }

  async count(query: Document): Promise<number> {
    const pipeline = [{ $match: query }, { $group: { _id: null, count: { $sum: 1 } } }];
    return (await this.table.scan<{ count: number }>(pipeline))[0]?.count ?? 0;
  }

  /** Resolves with whether the schedule was still there to change. */
  async redefine(doc: ScheduleDocument): Promise<boolean> {
    const isChanged = await this.#update(this.table, this.named(doc._id), storeTransition({ type: 'redefine', doc }));
    this.wakeSchedulers(0);
    return isChanged;
  }

  purge(): Promise<number> {
    return this.#deleteAll({}, { update: 'delete' });
  }

  async cancel(key: string): Promise<boolean> {
    const { time } = this.table.database;
    const remove = async (evenIfBusy: boolean): Promise<boolean> =>
      (await this.#delete([key], storeTransition({ type: 'cancel', evenIfBusy }), this.ofTopics)) > 0;
    // A transaction sees one moment, so it would wait in vain for a claim to end.
    if (this.table.session) return remove(true);
    for (const waitMs of CANCEL_WAITS_MS) {
      if (await remove(false)) return true;
      const doc = await this.get(key);
      if (!doc) return false;
      if (doc.attempts > 0 && !isRecurring(doc.timing ?? {})) break;
      await time.pause(waitMs);
    }
    if (!(await remove(true))) return (await this.#cancelReleased(this.ofTopics, [key])) > 0;
    // A busy schedule is claimed again and again, so the claim that we have passed over may be a new one.
    await time.pause(FRESH_CLAIM_MS + 100);
    return true;
  }

  async cancelMany(query: Document): Promise<number> {
    const cancelled = await this.#deleteAll(query, storeTransition({ type: 'cancel', evenIfBusy: true }));
    return this.table.session ? cancelled : cancelled + (await this.#cancelReleased(query));
  }

  pause(key: string): Promise<boolean> {
    return this.#update(this.table, this.named(key), storeTransition({ type: 'pause' }));
  }

  async resume(key: string): Promise<boolean> {
    for (;;) {
      const doc = await this.getSound(key);
      if (!doc || doc.status === 'active') return doc !== null;
      const now = this.table.database.clock.now();
      const transition = scheduleTransition(doc, { type: 'resume', now });
      const isDone = await (transition.update === 'delete'
        ? this.#delete([key], transition, this.ofTopics)
        : this.#update(this.table, this.named(key), transition));
      if (!isDone) continue;
      this.wakeSchedulers(now);
      return true;
    }
  }

  async readPause(): Promise<Partial<SchedulesMeta>> {
    return (await this.table.meta().findOne(META)) ?? {};
  }

  async pauseAll(): Promise<void> {
    const when = { $or: [{ pausedAt: { $exists: false } }, { resumedAt: { $exists: true } }] };
    const update = { $currentDate: { pausedAt: true }, $unset: { resumedAt: true } };
    await this.#update(this.table.meta(), META, { when, update });
    await this.table.database.time.pause(FRESH_PAUSE_MS + 2);
  }

  async resumeAll(): Promise<void> {
    const when = { pausedAt: { $exists: true }, resumedAt: { $exists: false } };
    await this.#update(this.table.meta(), META, { when, update: { $currentDate: { resumedAt: true } } });
    this.wakeSchedulers(0);
  }

  /**
   * A one-off can be claimed only to be put off, or to find that all is paused. So this follows the ones that match until
   * each is gone, is released and cancelled, or stays under one claim. It resolves with how many it has cancelled.
   */
  async #cancelReleased(query: Document, keys?: string[]): Promise<number> {
    /** By lease, in milliseconds of waiting. */
    const firstSeenAt = new Map<string, number>();
    const notYetTried = { $or: [NOT_BEGUN, { attempts: 1, lease: { $exists: true } }] };
    let waitedMs = 0;
    let cancelled = 0;
    for (let waitMs = 2; ; waitMs = Math.min(MAX_POLL_MS, 2 * waitMs)) {
      const filter = { ...both(query, notYetTried), ...(keys && { _id: { $in: keys } }) };
      const found = await this.table.scan(filter, { projection: { attempts: 1, lease: 1 } });
      for (const { lease } of found) if (lease && !firstSeenAt.has(lease)) firstSeenAt.set(lease, waitedMs);
      const open = found.filter(
        ({ attempts, lease }) => !(attempts > 0) || waitedMs - firstSeenAt.get(lease!)! < RELEASE_MS,
      );
      if (open.length === 0) return cancelled;
      keys = idsOf(open);
      if (open.every(({ attempts }) => attempts > 0)) {
        await this.table.database.time.pause(waitMs);
        waitedMs += waitMs;
      }
      cancelled += await this.#delete(keys, storeTransition({ type: 'cancel', evenIfBusy: false }), query);
    }
  }

  async #deleteAll(query: Document, transition: Transition): Promise<number> {
    const shape = { projection: { _id: 1 }, limit: IDS_PER_READ };
    for (let deleted = 0; ;) {
      const found = await this.table.scan(both(query, transition.when), shape);
      deleted += await this.#delete(idsOf(found), transition, query);
      if (found.length < IDS_PER_READ) return deleted;
    }
  }

  /** A page at a time, so that each write ends within its deadline. */
  async #delete(keys: string[], transition: Transition, where: Document): Promise<number> {
    let deleted = 0;
    for (const page of pagesOf(keys, IDS_PER_WRITE))
      deleted += await this.table.apply(page, transition, where, { once: true });
    return deleted;
  }

  async #update<Doc extends Document>(table: Table<Doc>, filter: Document, change: Transition): Promise<boolean> {
    const { matchedCount } = await withWriteDeadline(table, (collection, options, one) =>
      collection.updateOne({ ...filter, ...change.when, $expr: one }, change.update as Document, options),
    );
    return matchedCount > 0;
  }
}
