import type { Document } from 'mongodb';
import { checkBoolean, checkOptions, optional } from '../../base/checks';
import { toError } from '../../base/errors';
import { LAST_INSTANT } from '../../calendar/instant';
import { collectionOf, Database } from '../../database/database';
import { openTable } from '../../tables/table';
import type { TableSpec } from '../../tables/table-setup';
import { type ScheduleDocument, SCHEDULES } from '../../scheduler/schedule-document';
import { type Target, targetOf } from './connection';
import { Engine } from './engine';
import { scheduleFor } from './old-document';
import type { Connection, ImportOptions, ImportReport } from './types';

const OPTIONS = ['dryRun', 'dbname', 'schedulerCollectionName', 'auth', 'authMechanism'];
const PAGE_SIZE = 500;
/** As a schedule's `due`, this keeps every process from claiming it. */
const HELD = new Date(LAST_INSTANT);
const RECEIPTS: TableSpec = { suffix: 'imported', version: 1, indexes: [] };

/** Outlives its schedule, so that an event that has fired or was removed is not imported again. */
interface Receipt {
  _id: string;
  v: number;
  /** The `_id` of the document that it came from, as text. */
  from: string;
}

/**
 * Copies the events of mongo-scheduler-more, and leaves its collection as it is. It can be repeated, also after an
 * interruption, and takes no event twice.
 */
export async function importScheduledEvents(
  connection: Connection,
  options: ImportOptions = {},
): Promise<ImportReport> {
  // A misspelt dryRun must not start a real import.
  checkOptions('the options of importScheduledEvents', options, OPTIONS);
  const dryRun = optional(checkBoolean, 'dryRun', options.dryRun) ?? false;
  const target = targetOf(connection, options);
  const database = new Database(target);
  const engine = dryRun ? undefined : new Engine(target);
  try {
    return await new Import(target, database, engine && writerOn(engine)).run();
  } finally {
    await Promise.all([engine?.pubsub.close(), database.close()]);
    await target.close();
  }
}

/** Stores the `fresh` schedules, and releases any among `keys` that is still held. */
type Writer = (fresh: ScheduleDocument[], keys: string[]) => Promise<void>;

class Import {
  readonly #report: ImportReport = { imported: 0, alreadyPresent: 0, skipped: [] };
  /** The document that each event came from. */
  readonly #origins = new Map<string, string>();

  constructor(
    private readonly target: Target,
    private readonly database: Database,
    private readonly write: Writer | undefined,
  ) {}

  async run(): Promise<ImportReport> {
    const { database } = this;
    await database.retry(() => database.clock.sync());
    for (let filter = {}; ;) {
      const page = await this.#find(this.target.oldName, filter, { sort: { _id: 1 }, limit: PAGE_SIZE });
      if (page.length === 0) return this.#report;
      // A plain $gt would match only ids of the same type.
      filter = { $expr: { $gt: ['$_id', { $literal: page.at(-1)!._id as unknown }] } };
      await this.#take(page);
    }
  }

  async #take(page: Document[]): Promise<void> {
    const report = this.#report;
    const candidates = page.flatMap((document) => {
      try {
        return [{ _id: document._id as unknown, schedule: scheduleFor(document, this.database.clock) }];
      } catch (error) {
        report.skipped.push({ _id: document._id, reason: toError(error).message });
        return [];
      }
    });
    const keys = candidates.map(({ schedule }) => schedule._id);
    const { channelName } = this.target;
    const among = { _id: { $in: keys } };
    const receipts = (await this.#find(`${channelName}_${RECEIPTS.suffix}`, among)) as Receipt[];
    const stored = await this.#find(`${channelName}_${SCHEDULES.suffix}`, among, { projection: { due: 1 } });
    const received = new Set(receipts.map(({ _id }) => _id));
    const active = new Set(stored.filter(({ due }) => Number(due) !== LAST_INSTANT).map(({ _id }) => _id as string));
    for (const { _id, from } of receipts) this.#origins.set(_id, from);

    const fresh: ScheduleDocument[] = [];
    for (const { _id, schedule } of candidates) {
      const key = schedule._id;
      const origin = this.#origins.get(key) ?? schedule.series;
      this.#origins.set(key, origin);
      if (origin !== schedule.series) {
        report.skipped.push({ _id, reason: `It is the same event as the document ${origin}, which was taken.` });
        continue;
      }
      if (!received.has(key)) fresh.push(schedule);
      report[received.has(key) || active.has(key) ? 'alreadyPresent' : 'imported']++;
    }
    await this.write?.(fresh, keys);
  }

  #find(name: string, filter: Document, options: Document = {}): Promise<Document[]> {
    const { database } = this;
    return database.retry(async () =>
      collectionOf((await database.server()).db, name)
        .find(filter, options)
        .toArray(),
    );
  }
}

/** No schedule can fire before its receipt is stored, so every step can be repeated after a crash. */
function writerOn(engine: Engine): Writer {
  const schedules = openTable<ScheduleDocument>(engine.bus, SCHEDULES);
  const receipts = openTable<Receipt>(engine.bus, RECEIPTS);
  return async (fresh, keys) => {
    if (fresh.length > 0) {
      await engine.bind(fresh.map(({ topic }) => topic));
      await schedules.run((table, options) =>
        table.bulkWrite(
          fresh.map((schedule) => addOnce({ ...schedule, due: HELD })),
          options,
        ),
      );
      await receipts.run((table, options) =>
        table.bulkWrite(
          fresh.map(({ _id, series }) => addOnce({ _id, v: RECEIPTS.version, from: series })),
          options,
        ),
      );
    }
    await schedules.apply(keys, { when: { due: HELD }, update: [{ $set: { due: '$runAt' } }] });
  };
}

function addOnce<Doc extends { _id: string }>({
  _id,
  ...fields
}: Doc): { updateOne: { filter: { _id: string }; update: Document; upsert: true } } {
  return { updateOne: { filter: { _id }, update: { $setOnInsert: fields }, upsert: true } };
}
