import type { Document, FindOptions } from 'mongodb';
import { BY_ID, type ChangeOptions, type Table } from '../leases/table';
import { indexesFor } from './indexes';
import type { JobDocument } from './job-document';
import type { CheckedFindFilter } from './filters';
import { ENDED, type StoreEvent, storeTransition, UNFINISHED } from './transitions';

export const PAGE_SIZE = 1000;
export const VISIBLE = { removed: { $exists: false } };
export const ANY_TEXT = { $gte: '' };
export const ANY_DATE = { $gte: new Date(-8.64e15) };
export const IN_LINE = { behind: { $gte: -Infinity } };
const BRIEF = { payload: 0, result: 0, progress: 0, failures: 0, followUps: 0, dependsOn: 0, dependents: 0 };
/** A sweep takes at most this part of the time. */
export const SWEEP_DUTY = 1 / 20;
export const SWEEP_DEADLINE_MS = 60_000;

export type Fields<Name extends keyof JobDocument> = Pick<JobDocument, '_id' | Name>;

export type InLine = Fields<'turn'>;

/** An occurrence of a schedule that has unfinished jobs in a queue. */
export interface OpenOccurrence {
  _id: { queue: string; scheduledFor: Date };
  attempts: number;
}

/** The queries on the jobs' collection. `insert.ts` stores new jobs, and `stats.ts` counts them. */
export class JobStore {
  constructor(readonly table: Table<JobDocument>) {}

  /** By the database's clock. */
  get now(): Date {
    return new Date(this.table.database.clock.now());
  }

  /** Resolves with the number of jobs that the event applied to. */
  apply(ids: string[], event: StoreEvent, where?: Document, options?: ChangeOptions): Promise<number> {
    return this.table.apply(ids, storeTransition(event), where, options);
  }

  async find({
    query,
    limit = PAGE_SIZE,
    newestFirst,
    brief,
    due,
    endedWithinMs,
    lastEndedFirst,
  }: CheckedFindFilter): Promise<JobDocument[]> {
    const read = (filter: Document, more: FindOptions, hint?: string): Promise<JobDocument[]> =>
      this.table.scan<JobDocument>(
        (jobs, options) =>
          jobs.find({ ...filter, ...VISIBLE }, { ...options, ...more, limit, ...(brief && { projection: BRIEF }) }),
        { what: 'jobs', hint },
      );
    await this.table.ready();
    if (lastEndedFirst) {
      const filter = { cancelled: { $in: [null, true] }, finishedAt: ANY_DATE, ...query };
      return read(filter, { sort: { finishedAt: -1, _id: -1 } }, 'dead');
    }
    if (!due && endedWithinMs === undefined) {
      await this.table.setup.buildForSpeed(indexesFor(query));
      return read(query, { sort: { _id: newestFirst ? -1 : 1 } });
    }
    // With a bound on each field before the time, the server jumps from one queue's range to the next.
    if (due) return read({ queue: ANY_TEXT, to: ANY_TEXT, due: { $lte: this.now }, ...query }, {}, 'due');
    const finishedAt = { $gte: new Date(this.now.getTime() - endedWithinMs!) };
    return read({ queue: ANY_TEXT, state: ENDED, finishedAt, ...query }, {}, 'finished');
  }

  /** The matches a page at a time, so that no single write to them holds the database long. */
  async *pages(query: Document, limit = Infinity): AsyncGenerator<Fields<'queue' | 'group' | 'linked'>[]> {
    for (let after = '', left = limit; left > 0; left -= PAGE_SIZE) {
      const filter = { $and: [query, { _id: { $gt: after }, ...VISIBLE }] };
      const shape = {
        sort: { _id: 1 },
        projection: { queue: 1, group: 1, linked: 1 },
        limit: Math.min(left, PAGE_SIZE),
      } as const;
      const page = await this.table.scan((jobs, options) => jobs.find(filter, { ...options, ...shape }));
      if (page.length > 0) yield page;
      if (page.length < PAGE_SIZE) return;
      after = page.at(-1)!._id;
    }
  }

  /** For few or small fields. It also gives hidden jobs. */
  byIds<Name extends keyof JobDocument>(ids: string[], fields: Name[]): Promise<Fields<Name>[]> {
    const projection = Object.fromEntries(fields.map((field) => [field, 1]));
    return this.table.find({ _id: { $in: ids } }, { projection, hint: BY_ID });
  }

  /** Reads jobs one at a time, since they can be large. Resolves with the ids that were not found. */
  async each(ids: string[], projection: Document | undefined, visit: (job: JobDocument) => void): Promise<Set<string>> {
    const unseen = new Set(ids);
    if (ids.length === 0) return unseen;
    // A repeat goes on with the rest.
    await this.table.run(async (jobs, options) => {
      const filter = { _id: { $in: [...unseen] }, ...VISIBLE };
      for await (const job of jobs.find(filter, { ...options, projection, batchSize: ids.length + 1 })) {
        unseen.delete(job._id);
        visit(job);
      }
    });
    return unseen;
  }

  withKey(key: string): Promise<Fields<'queue'>[]> {
    return this.table.find({ key }, { projection: { queue: 1 }, sort: { queue: 1 } });
  }

  async hasUnfinished(queue: string): Promise<boolean> {
    const query = { projection: { _id: 1 }, hint: 'due', limit: 1 };
    return (await this.table.findBatch({ queue, due: ANY_DATE }, query)).length > 0;
  }

  async hasBlocked(queue: string): Promise<boolean> {
    const query = { projection: { _id: 1 }, hint: 'blocked', limit: 1 };
    return (await this.table.findBatch({ queue, blocked: ANY_TEXT }, query)).length > 0;
  }

  /** The due jobs of `filter` that should start first. */
  async mostUrgent(filter: Document, now: Date, limit: number): Promise<Fields<'priority'>[]> {
    const read = (priority: Document | null, sort: Document): Promise<Fields<'priority'>[]> =>
      this.table.findBatch(
        { ...filter, priority, due: { $lte: now } },
        { projection: { _id: 1, priority: 1 }, sort: { ...sort, due: 1, _id: 1 }, hint: 'priority', limit },
      );
    // The usual priority of 0 is not stored, and the index does not sort a missing field between the numbers.
    const ranked = await read({ $gte: -Infinity }, { priority: -1 });
    if ((ranked[limit - 1]?.priority ?? 0) > 0) return ranked;
    return [...ranked, ...(await read(null, {}))].sort(byPriority).slice(0, limit);
  }

  /** The jobs that may take up a share of the queue's `concurrency`. */
  leased(queue: string): Promise<Fields<'state' | 'to' | 'due' | 'heldUntil'>[]> {
    const projection = { state: 1, to: 1, due: 1, heldUntil: 1 };
    return this.table.find({ queue, lease: { $exists: true } }, { hint: 'leased', projection });
  }

  fronts(queue: string, groups: string[]): Promise<Fields<'group' | 'state' | 'attempts' | 'turn' | 'heldUntil'>[]> {
    const projection = { group: 1, state: 1, attempts: 1, turn: 1, heldUntil: 1 };
    return this.table.find({ queue, group: { $in: groups }, front: true }, { hint: 'front', projection });
  }

  /** The first job behind the front of each of these groups. It costs one key for each, however long their lines are. */
  async firstsInLine(queue: string, groups: string[]): Promise<Map<string, InLine>> {
    const firsts = await this.#aggregate<{ _id: string; id: string; turn: number }>(
      firstsOf({ queue, group: { $in: groups } }),
      'line',
    );
    return new Map(firsts.map(({ _id: group, id, turn }) => [group, { _id: id, turn }]));
  }

  /** Each group of the queue that has a job behind its front. */
  async *groupsInLine(queue: string): AsyncGenerator<{ _id: string }> {
    // This builds the index if it is missing.
    await this.firstsInLine(queue, ['']);
    const pipeline = [...firstsOf({ queue }), { $project: { _id: 1 } }];
    const shape = { hint: 'line', batchSize: PAGE_SIZE, allowDiskUse: true };
    yield* this.table.stream(
      (jobs, options) => jobs.aggregate<{ _id: string }>(pipeline, { ...options, ...shape }),
      SWEEP_DEADLINE_MS,
    );
  }

  openOccurrences(scheduleKey: string): Promise<OpenOccurrence[]> {
    const $group = {
      _id: { queue: '$queue', scheduledFor: '$schedule.scheduledFor' },
      attempts: { $max: '$attempts' },
    };
    return this.#aggregate([{ $match: { 'schedule.key': scheduleKey, state: UNFINISHED } }, { $group }], 'schedule');
  }

  #aggregate<T extends Document>(pipeline: Document[], hint: string): Promise<T[]> {
    return this.table.run(
      (jobs, options) => jobs.aggregate<T>(pipeline, { ...options, batchSize: 100_000 }).toArray(),
      { hint },
    );
  }
}

export function byPriority(a: { priority?: number }, b: { priority?: number }): number {
  return (b.priority ?? 0) - (a.priority ?? 0);
}

/** In this form, the server seeks from group to group. */
function firstsOf(filter: Document): Document[] {
  return [
    { $match: { ...filter, ...IN_LINE } },
    { $sort: { group: 1, behind: 1, _id: 1 } },
    { $group: { _id: '$group', id: { $first: '$_id' }, turn: { $first: '$behind' } } },
  ];
}
