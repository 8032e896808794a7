import type { AnyBulkWriteOperation, Collection, Document } from 'mongodb';
import { Batcher } from '../base/batcher';
import { pagesOf } from '../base/collections';
import { MIB } from '../base/heap';
import { Code, codeOf, isAnswer, isBsonError, isTransient } from '../database/driver-errors';
import { type CommandOptions, idsOf } from '../tables/table';
import { withWriteDeadline } from '../tables/write-deadline';
import { type ScheduleDocument, WEIGHT_BYTES } from './schedule-document';
import type { ScheduleStore } from './store';
import { registration } from './transitions';

/** An insert costs a quarter of an upsert. Fewer than this are not worth the query for their keys. */
const MIN_INSERT_SIZE = 8;
/**
 * The server runs a write's upserts one by one, and lets others in between. A write that misses its deadline begins again,
 * so on a busy server a larger one may never end.
 */
const UPSERT_SIZE = 200;
/** Far enough inside what the driver sends as one command, since each command needs its own deadline. */
const WRITE_BYTES = 4 * MIB;
/** A key seldom loses the race for its insert twice. Beyond this, the cause is a unique index that is not ours. */
const MAX_SPARE_CONFLICTS = 3;

export interface Registration {
  doc: ScheduleDocument;
  /** False if the key was generated, so that no stored schedule has it. */
  mayExist: boolean;
  /** Its `startAt` is the time of the call, and so differs at each start of the application. */
  startsNow: boolean;
}

/** A registration that is limited to topics has found its key on a schedule of another topic. */
export class KeyTaken extends Error {}

type Schedules = Collection<ScheduleDocument>;
type Statement = AnyBulkWriteOperation<ScheduleDocument>;

/** Stores definitions, beside processes that are firing them. Each method resolves with the schedules as they are stored. */
export class Registry {
  readonly #batcher = new Batcher<Registration, ScheduleDocument>((batch) => this.#insertOrUpsert(batch), {
    bytesOf: ({ doc }) => (doc.weight ?? 0.25) * WEIGHT_BYTES,
    maxBytes: WRITE_BYTES,
    isItemFault: isBsonError,
  });

  constructor(private readonly store: ScheduleStore) {}

  /** Concurrent calls share writes. One that is limited to topics may be refused, which would fail the others. */
  register(registrations: Registration[]): Promise<ScheduleDocument[]> {
    if (this.store.table.session || this.store.topics) return this.#upsertAll(registrations);
    return Promise.all(registrations.map((each) => this.#batcher.add(each)));
  }

  async #insertOrUpsert(batch: Registration[]): Promise<ScheduleDocument[]> {
    const { hasServer, reached } = this.store.table.database;
    // If the database has been dropped, a router answers an aggregation without running it, and so would store nothing.
    const mayInsert = batch.length >= MIN_INSERT_SIZE && hasServer && reached && reached.kind !== 'sharded';
    const inserted = new Set(mayInsert ? await this.#insertNew(batch) : []);
    if (inserted.size > 0) this.#signal([...inserted].map(({ doc }) => doc));
    const upserted = await this.#upsertAll(batch.filter((each) => !inserted.has(each)));
    let next = 0;
    return batch.map((each) => (inserted.has(each) ? each.doc : upserted[next++]!));
  }

  /** Stores the first registration of each free key, and resolves with those that are surely stored. Others may be too. */
  #insertNew(batch: Registration[]): Promise<Registration[]> {
    return withWriteDeadline(this.store.table, async (schedules, options, one) => {
      const keys = batch.flatMap(({ doc, mayExist }) => (mayExist ? doc._id : []));
      const shape = { ...options, projection: { _id: 1 }, batchSize: keys.length + 1 };
      const taken = new Set(
        keys.length === 0 ? [] : idsOf(await schedules.find({ _id: { $in: keys } }, shape).toArray()),
      );
      const fresh = batch.filter(({ doc }) => !taken.has(doc._id) && taken.add(doc._id));
      try {
        if (fresh.length > 0) await schedules.aggregate(insertion(schedules, fresh, one), options).toArray();
        return fresh;
      } catch (error) {
        // Another process may have taken a key meanwhile. Whatever else the server objects to, an upsert finds out too.
        if (isAnswer(error) && !isTransient(error)) return [];
        throw error;
      }
    });
  }

  async #upsertAll(registrations: Registration[]): Promise<ScheduleDocument[]> {
    const all: ScheduleDocument[] = [];
    for (const batch of pagesOf(registrations, UPSERT_SIZE)) {
      const stored = await withWriteDeadline(this.store.table, (...args) => this.#upsert(batch, ...args));
      this.#signal(stored);
      all.push(...stored);
    }
    return all;
  }

  async #upsert(
    batch: Registration[],
    schedules: Schedules,
    options: CommandOptions,
    one: Document,
  ): Promise<ScheduleDocument[]> {
    const upsert = ({ doc, startsNow }: Registration): Statement => {
      const filter = { ...this.store.named(doc._id), v: { $not: { $gt: doc.v } } };
      const update = [{ $set: { v: { $multiply: [doc.v, one] } } }, ...registration(doc, startsNow)];
      return { updateOne: { filter, update, upsert: true } };
    };
    // Adding what is missing is several times cheaper than a whole upsert. The first has the deadline for them all.
    const added = await this.#write(schedules, [upsert(batch[0]!), ...batch.slice(1).map(addition)], options);
    const existing = batch.filter((_, index) => !(index in added));
    const rest = existing.filter((each) => each !== batch[0]);
    if (rest.length > 0) await this.#write(schedules, rest.map(upsert), options);

    const filter = { ...this.store.ofTopics, _id: { $in: existing.map(({ doc }) => doc._id) } };
    const found = existing.length === 0 ? [] : await schedules.find(filter, options).toArray();
    const byKey = new Map(found.map((doc) => [doc._id, doc]));
    // One that is missing has fired and ended already.
    return batch.map(({ doc }) => byKey.get(doc._id) ?? doc);
  }

  /** Resolves with the ids of the new schedules, by their indexes. */
  async #write(
    schedules: Schedules,
    statements: Statement[],
    options: CommandOptions,
  ): Promise<Record<number, unknown>> {
    const { topics, table } = this.store;
    for (let conflicts = 1; ; conflicts++) {
      try {
        return (await schedules.bulkWrite(statements, options)).upsertedIds;
      } catch (error) {
        if (options.session || codeOf(error) !== Code.DuplicateKey) throw error;
        // The key is on a schedule that the filter excludes, or another process has inserted it at the same moment.
        const refused = statements[(error as { writeErrors: [{ index: number }] }).writeErrors[0].index];
        const { _id } = (refused as { updateOne: { filter: { _id: string } } }).updateOne.filter;
        const holder = await schedules.findOne({ _id }, options);
        if (holder) table.setup.checkVersion(holder);
        if (holder && topics && !topics.includes(holder.topic)) throw new KeyTaken();
        if (conflicts > statements.length + MAX_SPARE_CONFLICTS) throw error;
      }
    }
  }

  #signal(stored: ScheduleDocument[]): void {
    const first = Math.min(...stored.map(({ runAt }) => runAt.getTime()));
    this.store.wakeSchedulers(first, stored.length === 1 ? stored[0]!._id : undefined);
  }
}

function addition({ doc: { _id, ...fields } }: Registration): Statement {
  return { updateOne: { filter: { _id }, update: { $setOnInsert: fields }, upsert: true } };
}

/** The `insert` command cannot carry a deadline. This pipeline can, and the server runs it as that command. */
function insertion({ collectionName }: Schedules, batch: Registration[], one: Document): Document[] {
  // `$facet` makes one document out of none. `$documents` would need MongoDB 5.1.
  const oneDocument = [{ $match: { _id: null } }, { $facet: { none: [{ $limit: 1 }] } }];
  return [
    ...oneDocument,
    { $match: { $expr: one } },
    { $project: { doc: { $literal: batch.map(({ doc }) => doc) } } },
    { $unwind: '$doc' },
    { $replaceWith: '$doc' },
    { $merge: { into: collectionName, whenMatched: 'fail' } },
  ];
}
