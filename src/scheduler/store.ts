import type { Document, Filter } from 'mongodb';
import { isRecurring, jittered, runAfter } from '../calendar/timing';
import type { Signals } from '../leases/wake-signals';
import { DUE_TOPIC, type ScheduleDocument, SCHEDULES, type ScheduleTable } from './schedule-document';

/** An older look at `pauseAll` is repeated before a batch starts, and `pauseAll` waits that long. */
export const FRESH_PAUSE_MS = 100;

/** Limits a change to a stored schedule of one of these topics. One of another topic is left as it is. */
export type Topics = readonly string[] | undefined;

export function named(key: string, within: Topics): Filter<ScheduleDocument> {
  return within ? { _id: key, topic: { $in: within } } : { _id: key };
}

/** Changes to stored schedules, other than registering, firing and cancelling them. Each is safe beside a process that is firing. */
export class ScheduleStore {
  constructor(
    private readonly table: ScheduleTable,
    private readonly signals: Signals,
  ) {}

  async get(key: string, within?: Topics): Promise<ScheduleDocument | null> {
    const doc = await this.table.retry((schedules) => schedules.findOne(named(key, within)));
    if (doc) this.table.checkVersion(doc);
    return doc;
  }

  async purge(): Promise<number> {
    return (await this.table.once((schedules) => schedules.deleteMany({}))).deletedCount;
  }

  async pause(key: string, within?: Topics): Promise<boolean> {
    const filter = { ...named(key, within), status: { $ne: 'failed' as const } };
    const update = { $set: { status: 'paused' as const } };
    return this.#update(filter, update);
  }

  /** A paused recurring schedule goes on with its next run from now. Anything else that is overdue runs at once. */
  async resume(key: string, within?: Topics): Promise<boolean> {
    await this.table.ready();
    for (;;) {
      const doc = await this.get(key, within);
      if (!doc) return false;
      if (doc.status === 'active') return true;
      const { timing, status, series, next, attempts } = doc;
      const unchanged = { ...named(key, within), status, series, next, attempts };
      const now = this.table.database.clock.now();
      let fields = {};
      // An occurrence that has begun is finished first, by its holder or by whoever takes over.
      if (status === 'paused' && isRecurring(timing) && attempts === 0 && doc.runAt.getTime() < now) {
        const run = runAfter(timing, next.getTime(), now);
        if (run === Infinity && (await this.#delete(unchanged))) return true;
        if (run === Infinity) continue;
        const runAt = new Date(jittered(timing, key, run));
        fields = { next: new Date(run), runAt, due: runAt };
      }
      const update = { $set: { ...fields, status: 'active' }, $unset: { error: true } } as const;
      if (!(await this.#update(unchanged, update))) continue;
      this.signals.sendDue(DUE_TOPIC, now);
      return true;
    }
  }

  async pauseAll(): Promise<void> {
    const running = {
      _id: SCHEDULES.suffix,
      $or: [{ pausedAt: { $exists: false } }, { resumedAt: { $exists: true } }],
    };
    await this.#updateMeta(running, { $currentDate: { pausedAt: true }, $unset: { resumedAt: true } });
    await this.table.database.time.pause(FRESH_PAUSE_MS + 2);
  }

  async resumeAll(): Promise<void> {
    const paused = { _id: SCHEDULES.suffix, pausedAt: { $exists: true }, resumedAt: { $exists: false } };
    await this.#updateMeta(paused, { $currentDate: { resumedAt: true } });
    this.signals.sendDue(DUE_TOPIC, 0);
  }

  async #update(filter: Filter<ScheduleDocument>, update: Document): Promise<boolean> {
    const { matchedCount } = await this.table.inTime((schedules, _, { one, maxTimeMS }) =>
      schedules.updateOne({ ...filter, $expr: one }, update, { maxTimeMS }),
    );
    return matchedCount > 0;
  }

  async #updateMeta(filter: Document, update: Document): Promise<void> {
    await this.table.inTime((_, meta, { one, maxTimeMS }) =>
      meta.updateOne({ ...filter, $expr: one }, update, { maxTimeMS }),
    );
  }

  async #delete(filter: Filter<ScheduleDocument>): Promise<boolean> {
    return (await this.table.once((schedules) => schedules.deleteOne(filter))).deletedCount > 0;
  }
}
