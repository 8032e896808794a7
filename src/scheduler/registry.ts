import type { AnyBulkWriteOperation, ClientSession, Collection, Document } from 'mongodb';
import { Batcher } from '../base/batcher';
import { MIB } from '../base/heap';
import { Code, codeOf, isBsonError } from '../database/driver-errors';
import type { Notifier } from '../leases/notifier';
import type { CommandOptions } from '../leases/table';
import { withWriteDeadline } from '../leases/write-deadline';
import { type Candidate, canInsert, insertNew } from './insert-new';
import { DUE_TOPIC, type ScheduleDocument, type ScheduleTable, WEIGHT_BYTES } from './schedule-document';
import { named, type Topics } from './store';
import { registration } from './transitions';

const BATCH_SIZE = 1000;
/**
 * The server runs a write's upserts one by one, and lets others in between. A write that misses its deadline begins again,
 * so on a busy server a larger one may never end.
 */
const UPSERT_SIZE = 200;
/** Far enough inside what the driver sends as one command, since each command needs its own deadline. */
const WRITE_BYTES = 4 * MIB;
/** A key seldom loses the race for its insert twice. Beyond this, the cause is a unique index that is not ours. */
const MAX_SPARE_CONFLICTS = 3;

export interface Registration extends Candidate {
  within?: Topics;
  /** Its `startAt` is the time of the call, and so differs at each start of the application. */
  startsNow?: boolean;
}

/** A registration within topics has found its key on a schedule of another topic. */
export class KeyTaken extends Error {}

type Schedules = Collection<ScheduleDocument>;

/** Stores definitions. It is safe beside a process that is firing them. */
export class Registry {
  readonly #batcher = new Batcher<Registration, ScheduleDocument>((batch) => this.#register(batch), {
    maxItems: BATCH_SIZE,
    bytesOf: ({ doc }) => (doc.weight ?? 0.25) * WEIGHT_BYTES,
    maxBytes: WRITE_BYTES,
    isItemFault: isBsonError,
  });

  constructor(
    private readonly table: ScheduleTable,
    private readonly notifier: Notifier,
  ) {}

  /** Resolves with the schedules as they are stored. Concurrent calls share writes. */
  async register(registrations: Registration[], session?: ClientSession): Promise<ScheduleDocument[]> {
    // One that is limited to topics may be refused, which would fail the rest of a shared write.
    const alone = registrations.some(({ within }) => within);
    if (!session && !alone) return Promise.all(registrations.map((each) => this.#batcher.add(each)));
    return this.#upsertAll(registrations, session);
  }

  async #register(batch: Registration[]): Promise<ScheduleDocument[]> {
    if (!canInsert(this.table, batch.length)) return this.#upsertAll(batch);
    const inserted = await insertNew(this.table, batch);
    if (inserted.size > 0) this.#signal([...inserted].map(({ doc }) => doc));
    const rest = batch.filter((each) => !inserted.has(each));
    const upserted = await this.#upsertAll(rest);
    let next = 0;
    return batch.map((each) => (inserted.has(each) ? each.doc : upserted[next++]!));
  }

  async #upsertAll(registrations: Registration[], session?: ClientSession): Promise<ScheduleDocument[]> {
    const stored: ScheduleDocument[] = [];
    for (let start = 0; start < registrations.length; start += UPSERT_SIZE) {
      stored.push(...(await this.#upsert(registrations.slice(start, start + UPSERT_SIZE), session)));
    }
    return stored;
  }

  async #upsert(batch: Registration[], session?: ClientSession): Promise<ScheduleDocument[]> {
    const write = async (schedules: Schedules, options: CommandOptions, one: Document): Promise<ScheduleDocument[]> => {
      // Adding what is missing is several times cheaper than a whole upsert. The first has the deadline for them all.
      const added = await this.#write(
        schedules,
        batch,
        (each, index) => (index === 0 ? upsert(each, one) : addition(each)),
        options,
      );
      const existing = batch.filter((_, index) => !(index in added));
      const rest = existing.filter((each) => each !== batch[0]);
      if (rest.length > 0) await this.#write(schedules, rest, (each) => upsert(each, one), options);

      const filter = { _id: { $in: existing.map(({ doc }) => doc._id) } };
      const found = existing.length === 0 ? [] : await schedules.find(filter, options).toArray();
      const byKey = new Map(found.map((doc) => [doc._id, doc]));
      return batch.map(({ doc, within }) => {
        const current = byKey.get(doc._id);
        // One that is missing has fired and ended already.
        return current && (!within || within.includes(current.topic)) ? current : doc;
      });
    };
    const stored = await withWriteDeadline(this.table.within(session), write);
    this.#signal(stored, session);
    return stored;
  }

  #signal(stored: ScheduleDocument[], session?: ClientSession): void {
    const only = stored.length === 1 ? stored[0]!._id : undefined;
    this.notifier.sendDue(DUE_TOPIC, Math.min(...stored.map(({ runAt }) => runAt.getTime())), session, only);
  }

  /** Resolves with the ids of the new schedules, by their indexes. */
  async #write(
    schedules: Schedules,
    batch: Registration[],
    statementOf: (registration: Registration, index: number) => AnyBulkWriteOperation<ScheduleDocument>,
    options: CommandOptions,
  ): Promise<Record<number, unknown>> {
    const statements = batch.map(statementOf);
    for (let conflicts = 1; ; conflicts++) {
      try {
        return (await schedules.bulkWrite(statements, options)).upsertedIds;
      } catch (error) {
        if (options.session || codeOf(error) !== Code.DuplicateKey) throw error;
        // The key is on a schedule that the filter excludes, or another process has inserted it at the same moment.
        const { doc, within } = batch[(error as { writeErrors: [{ index: number }] }).writeErrors[0].index]!;
        const holder = await schedules.findOne({ _id: doc._id }, options);
        if (holder) this.table.setup.checkVersion(holder);
        if (holder && within && !within.includes(holder.topic)) throw new KeyTaken();
        if (conflicts > batch.length + MAX_SPARE_CONFLICTS) throw error;
      }
    }
  }
}

function addition({ doc: { _id, ...fields } }: Registration): AnyBulkWriteOperation<ScheduleDocument> {
  return { updateOne: { filter: { _id }, update: { $setOnInsert: fields }, upsert: true } };
}

function upsert({ doc, within, startsNow }: Registration, one: Document): AnyBulkWriteOperation<ScheduleDocument> {
  const update = [{ $set: { v: { $multiply: [doc.v, one] } } }, ...registration(doc, startsNow)];
  return { updateOne: { filter: { ...named(doc._id, within), v: { $not: { $gt: doc.v } } }, update, upsert: true } };
}
