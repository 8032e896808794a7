import { setTimeout as sleep } from 'node:timers/promises';
import type { BulkWriteResult, ClientSession, Collection, Document, Filter } from 'mongodb';
import { Batcher } from '../base/batcher';
import { isRecurring, jittered, runAfter } from '../calendar/timing';
import { Code, codeOf, isBsonError } from '../database/driver-errors';
import type { Signals } from '../leases/wake-signals';
import { DUE_TOPIC, type ScheduleDocument, SCHEDULES, type ScheduleTable } from './schedule-document';

const WRITE_SIZE = 1000;
/** A key seldom loses the race for its insert twice. Beyond this, the cause is a unique index that is not ours. */
const MAX_SPARE_CONFLICTS = 3;
/** How long `cancel` gives an occurrence that has begun to finish, so that nothing arrives after it has returned. */
const CANCEL_WAITS_MS = [2, 5, 10, 20, 50, 100, 200, 500];

/** A one-off that has been claimed may have been published, so it is too late to cancel it. */
const CANCELLABLE = {
  $or: [{ attempts: 0 }, { 'timing.cron': { $exists: true } }, { 'timing.everyMs': { $exists: true } }],
};

export interface Registration {
  doc: ScheduleDocument;
  /** False if the key was generated, so that no stored schedule has it. */
  mayExist: boolean;
  within?: Topics;
}

/** Limits a change to a stored schedule of one of these topics. One of another topic is left as it is. */
export type Topics = readonly string[] | undefined;

/** A registration within topics has found its key on a schedule of another topic. */
export class KeyTaken extends Error {}

function named(key: string, within: Topics): Filter<ScheduleDocument> {
  return within ? { _id: key, topic: { $in: within } } : { _id: key };
}

/** Changes to stored schedules, other than firing them. Each is safe beside a process that is firing. */
export class ScheduleStore {
  readonly #batcher = new Batcher<Registration, ScheduleDocument>((batch) => this.#register(batch), {
    maxItems: WRITE_SIZE,
    isItemFault: isBsonError,
  });

  constructor(
    private readonly table: ScheduleTable,
    private readonly signals: Signals,
  ) {}

  /** Resolves with the schedules as they are stored. Concurrent calls share writes. */
  async register(registrations: Registration[], session?: ClientSession): Promise<ScheduleDocument[]> {
    // One that is limited to topics may be refused, which would fail the rest of a shared write.
    const alone = registrations.some(({ within }) => within);
    if (!session && !alone) return Promise.all(registrations.map((each) => this.#batcher.add(each)));
    const stored: ScheduleDocument[] = [];
    for (let start = 0; start < registrations.length; start += WRITE_SIZE) {
      stored.push(...(await this.#register(registrations.slice(start, start + WRITE_SIZE), session)));
    }
    return stored;
  }

  async get(key: string, within?: Topics): Promise<ScheduleDocument | null> {
    const doc = await this.table.retry((schedules) => schedules.findOne(named(key, within)));
    if (doc) this.table.checkVersion(doc);
    return doc;
  }

  async cancel(key: string, within?: Topics): Promise<boolean> {
    for (const waitMs of CANCEL_WAITS_MS) {
      if (await this.#delete({ ...named(key, within), attempts: 0 })) return true;
      const doc = await this.get(key, within);
      if (!doc || (doc.attempts > 0 && !isRecurring(doc.timing))) return false;
      await sleep(waitMs);
    }
    return this.#delete({ ...named(key, within), ...CANCELLABLE });
  }

  async cancelMany(query: Filter<ScheduleDocument>): Promise<number> {
    return (await this.table.once((schedules) => schedules.deleteMany({ ...query, ...CANCELLABLE }))).deletedCount;
  }

  async purge(): Promise<number> {
    return (await this.table.once((schedules) => schedules.deleteMany({}))).deletedCount;
  }

  async pause(key: string, within?: Topics): Promise<boolean> {
    const filter = { ...named(key, within), status: { $ne: 'failed' as const } };
    const update = { $set: { status: 'paused' as const } };
    return (await this.table.retry((schedules) => schedules.updateOne(filter, update))).matchedCount > 0;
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
      if ((await this.table.retry((schedules) => schedules.updateOne(unchanged, update))).matchedCount === 0) continue;
      this.signals.sendDue(DUE_TOPIC, now);
      return true;
    }
  }

  async pauseAll(): Promise<void> {
    const running = {
      _id: SCHEDULES.suffix,
      $or: [{ pausedAt: { $exists: false } }, { resumedAt: { $exists: true } }],
    };
    await this.table.retry((_, meta) =>
      meta.updateOne(running, { $currentDate: { pausedAt: true }, $unset: { resumedAt: true } }),
    );
  }

  async resumeAll(): Promise<void> {
    const paused = { _id: SCHEDULES.suffix, pausedAt: { $exists: true }, resumedAt: { $exists: false } };
    await this.table.retry((_, meta) => meta.updateOne(paused, { $currentDate: { resumedAt: true } }));
    this.signals.sendDue(DUE_TOPIC, 0);
  }

  async #delete(filter: Filter<ScheduleDocument>): Promise<boolean> {
    return (await this.table.once((schedules) => schedules.deleteOne(filter))).deletedCount > 0;
  }

  async #register(batch: Registration[], session?: ClientSession): Promise<ScheduleDocument[]> {
    let tries = 0;
    const write = async (schedules: Collection<ScheduleDocument>): Promise<ScheduleDocument[]> => {
      // An insert is several times cheaper than an upsert, but cannot be repeated.
      const rest = tries++ === 0 ? batch.slice(await this.#insertNew(schedules, batch, session)) : batch;
      const upserted = rest.length === 0 ? {} : (await this.#upsert(schedules, rest, session)).upsertedIds;
      const keys = rest.filter((_, index) => !(index in upserted)).map(({ doc }) => doc._id);
      const found = keys.length === 0 ? [] : await schedules.find({ _id: { $in: keys } }, { session }).toArray();
      const byKey = new Map(found.map((doc) => [doc._id, doc]));
      return batch.map(({ doc, within }) => {
        const current = byKey.get(doc._id);
        // One that is missing has fired and ended already.
        return current && (!within || within.includes(current.topic)) ? current : doc;
      });
    };
    const stored = await (session ? this.table.once(write) : this.table.retry(write));
    this.signals.sendDue(DUE_TOPIC, Math.min(...stored.map(({ runAt }) => runAt.getTime())), session);
    return stored;
  }

  /** Inserts up to the first key that is taken, and resolves with how many came before it. */
  async #insertNew(
    schedules: Collection<ScheduleDocument>,
    batch: Registration[],
    session?: ClientSession,
  ): Promise<number> {
    // A taken key would abort a transaction, and would cost a lone schedule a second round trip.
    if ((session || batch.length === 1) && batch.some(({ mayExist }) => mayExist)) return 0;
    const docs = batch.map(({ doc }) => doc);
    try {
      return (await schedules.insertMany(docs, { session })).insertedCount;
    } catch (error) {
      if (session || codeOf(error) !== Code.DuplicateKey) throw error;
      return failedIndex(error);
    }
  }

  async #upsert(
    schedules: Collection<ScheduleDocument>,
    batch: Registration[],
    session?: ClientSession,
  ): Promise<BulkWriteResult> {
    const upserts = batch.map(({ doc, within }) => ({
      updateOne: { filter: { ...named(doc._id, within), v: doc.v }, update: upsertOf(doc), upsert: true },
    }));
    for (let conflicts = 1; ; conflicts++) {
      try {
        return await schedules.bulkWrite(upserts, { session });
      } catch (error) {
        if (session || codeOf(error) !== Code.DuplicateKey) throw error;
        // The key is on a schedule that the filter excludes, or another process has inserted it at the same moment.
        const { doc, within } = batch[failedIndex(error)]!;
        const holder = await schedules.findOne({ _id: doc._id });
        if (holder) this.table.checkVersion(holder);
        if (holder && within && !within.includes(holder.topic)) throw new KeyTaken();
        if (conflicts > batch.length + MAX_SPARE_CONFLICTS) throw error;
      }
    }
  }
}

/** Where an ordered bulk write stopped. */
function failedIndex(error: unknown): number {
  return (error as { writeErrors: [{ index: number }] }).writeErrors[0].index;
}

/** Stores the definition, and keeps the schedule's state unless its timing has changed. */
function upsertOf(doc: ScheduleDocument): Document[] {
  const literal = (value: unknown): unknown => (value === undefined ? '$$REMOVE' : { $literal: value });
  // Without digests, only a repeated try of this very registration is the same.
  const sameSeries = { $eq: ['$series', doc.series] };
  const sameHash = doc.hash === undefined ? sameSeries : { $eq: ['$hash', doc.hash] };
  const sameTiming = doc.timingHash === undefined ? sameSeries : { $eq: ['$timingHash', doc.timingHash] };
  // A one-off that is being published may go out with its old content, so new content is a new occurrence.
  const goesOn = isRecurring(doc.timing)
    ? sameTiming
    : { $or: [sameHash, { $and: [sameTiming, { $eq: ['$attempts', 0] }] }] };
  const staysFailed = { $and: [{ $eq: ['$status', 'failed'] }, sameHash] };

  const definition = [
    'topic',
    'payload',
    'deliverTo',
    'misfire',
    'source',
    'timing',
    'weight',
    'hash',
    'timingHash',
  ] as const;
  const state = ['series', 'next', 'runAt', 'due', 'lease', 'attempts', 'runCount', 'remaining', 'progress'] as const;
  const $set = {
    ...Object.fromEntries(definition.map((field) => [field, literal(doc[field])])),
    ...Object.fromEntries(state.map((field) => [field, { $cond: [goesOn, `$${field}`, literal(doc[field])] }])),
    status: { $cond: [{ $or: [staysFailed, { $eq: ['$status', 'paused'] }] }, '$status', 'active'] },
    error: { $cond: [staysFailed, '$error', '$$REMOVE'] },
  };
  return [{ $set }];
}
