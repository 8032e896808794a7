import type { ClientSession, Document } from 'mongodb';
import type { Clock } from '../database/clock';
import { BY_ID, type ChangeOptions, idsOf, type Query, type Table } from '../tables/table';
import type { CheckedFindFilter } from './filters';
import { indexesFor } from './indexes';
import type { Fields, JobDocument } from './job-document';
import { ENDED, type StoreEvent, storeTransition, UNFINISHED } from './transitions';

export const PAGE_SIZE = 1000;
export const VISIBLE = { removed: { $exists: false } };
export const ANY_TEXT = { $gte: '' };
export const ANY_DATE = { $gte: new Date(-8.64e15) };
export const IN_LINE = { behind: { $gte: -Infinity } };
const BRIEF = { payload: 0, result: 0, progress: 0, failures: 0, followUps: 0, dependsOn: 0, dependents: 0 };

/** An occurrence of a schedule that has unfinished jobs in a queue. */
interface OpenOccurrence {
  _id: { queue: string; scheduledFor: Date };
  attempts: number;
}

/** The queries on the jobs' collection. `insert.ts` stores new jobs, and `stats.ts` counts them. */
export class JobStore {
  constructor(readonly table: Table<JobDocument>) {}

  get clock(): Clock {
    return this.table.database.clock;
  }

  get now(): Date {
    return new Date(this.clock.now());
  }

  within(session: ClientSession | undefined): JobStore {
    return new JobStore(this.table.within(session));
  }

  /** Resolves with the number of jobs that the event applied to. */
  apply(ids: string[], event: StoreEvent, where?: Document, options?: ChangeOptions): Promise<number> {
    return this.table.apply(ids, storeTransition(event), where, options);
  }

  async find(filter: CheckedFindFilter): Promise<JobDocument[]> {
    const { query, limit = PAGE_SIZE, newestFirst, brief, due, endedWithinMs, lastEndedFirst } = filter;
    const read = (bounds: Document, order: { sort?: Document; hint?: string }): Promise<JobDocument[]> =>
      this.table.scan(
        { ...bounds, ...query, ...VISIBLE },
        { ...order, limit, what: 'jobs', ...(brief && { projection: BRIEF }) },
      );
    await this.table.ready();
    // With a bound on each field before the time, the server jumps from one range of the index to the next.
    if (lastEndedFirst)
      return read(
        { cancelled: { $in: [null, true] }, finishedAt: ANY_DATE },
        { sort: { finishedAt: -1, _id: -1 }, hint: 'dead' },
      );
    if (due) return read({ queue: ANY_TEXT, to: ANY_TEXT, due: { $lte: this.now } }, { hint: 'due' });
    if (endedWithinMs !== undefined) {
      const finishedAt = { $gte: new Date(this.clock.now() - endedWithinMs) };
      return read({ queue: ANY_TEXT, state: ENDED, finishedAt }, { hint: 'finished' });
    }
    await this.table.setup.buildForSpeed(indexesFor(query));
    return read({}, { sort: { _id: newestFirst ? -1 : 1 } });
  }

  /** The matches a page at a time, so that no single write to them holds the database long. */
  async *pages(query: Document, limit = Infinity): AsyncGenerator<Fields<'queue' | 'group' | 'linked'>[]> {
    const shape = { sort: { _id: 1 }, projection: { queue: 1, group: 1, linked: 1 } } as const;
    for (let after = '', left = limit; left > 0; left -= PAGE_SIZE) {
      const filter = { $and: [query, { _id: { $gt: after }, ...VISIBLE }] };
      const page = await this.table.scan(filter, { ...shape, limit: Math.min(left, PAGE_SIZE) });
      if (page.length > 0) yield page;
      if (page.length < PAGE_SIZE) return;
      after = page.at(-1)!._id;
    }
  }

  streamIds(query: Query, hint: string): AsyncGenerator<{ _id: string }> {
    const shape = Array.isArray(query) ? { allowDiskUse: true } : { projection: { _id: 1 } };
    return this.table.stream(query, { ...shape, hint, batchSize: PAGE_SIZE });
  }

  async firstIds(filter: Document, hint: string, limit: number): Promise<string[]> {
    return idsOf(await this.table.findBatch(filter, { projection: { _id: 1 }, hint, limit }));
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

  /** Only a queue that is marked as `linked` can have blocked ones, and their index. */
  async hasUnfinished(queue: string, linked = false): Promise<boolean> {
    if (linked && (await this.firstIds({ queue, blocked: ANY_TEXT }, 'blocked', 1)).length > 0) return true;
    return (await this.firstIds({ queue, due: ANY_DATE }, 'due', 1)).length > 0;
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
  async firstsInLine(queue: string, groups: string[]): Promise<Map<string, Fields<'turn'>>> {
    const pipeline = firstsOf({ queue, group: { $in: groups } });
    const firsts = await this.table.find<{ _id: string; id: string; turn: number }>(pipeline, { hint: 'line' });
    return new Map(firsts.map(({ _id: group, id, turn }) => [group, { _id: id, turn }]));
  }

  openOccurrences(scheduleKey: string): Promise<OpenOccurrence[]> {
    const $match = { 'schedule.key': scheduleKey, state: UNFINISHED };
    const _id = { queue: '$queue', scheduledFor: '$schedule.scheduledFor' };
    return this.table.find([{ $match }, { $group: { _id, attempts: { $max: '$attempts' } } }], { hint: 'schedule' });
  }
}

export function byPriority(a: { priority?: number }, b: { priority?: number }): number {
  return (b.priority ?? 0) - (a.priority ?? 0);
}

/** The pipeline of `firstsInLine`. In this form, the server seeks from group to group. */
export function firstsOf(filter: Document): Document[] {
  return [
    { $match: { ...filter, ...IN_LINE } },
    { $sort: { group: 1, behind: 1, _id: 1 } },
    { $group: { _id: '$group', id: { $first: '$_id' }, turn: { $first: '$behind' } } },
  ];
}
