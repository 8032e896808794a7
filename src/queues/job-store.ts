import type { Collection, Document, Filter, FindOptions } from 'mongodb';
import { invalid } from '../base/errors';
import { withOptionalIndex } from '../leases/lazy-index';
import { readPage } from '../leases/page';
import type { Table } from '../leases/table';
import type { Signals } from '../leases/wake-signals';
import { cancelling, UNFINISHED, vacated } from './flow/cancellation';
import type { Groups } from './flow/groups';
import { DUE_INDEX, dueTopic, type JobDocument, JOBS, PROGRESS_TOPIC, REMOVED_TOPIC } from './job-document';
import { buildLookups, FINISHED, FINISHED_INDEX, lookupsFor } from './lookups';
import { checkFindFilter, checkJobFilter } from './options';
import type { JobFilter } from './types';

const PAGE_SIZE = 1000;
const ANY_TEXT = { $gte: '' };
const ENDED = { $in: ['done' as const, 'dead' as const] };
const BRIEF = { payload: 0, result: 0, progress: 0, failures: 0, followUps: 0 };

type Query = Filter<JobDocument>;

/** Changes the jobs that match `page`, and resolves with their number. */
type Change = (jobs: Collection<JobDocument>, page: Query, hasGroups: boolean) => Promise<number>;

/** Finds stored jobs and changes them, beside workers that may be running them. */
export class JobStore {
  constructor(
    private readonly jobs: Table<JobDocument>,
    private readonly signals: Signals,
    private readonly groups: Groups,
  ) {}

  async find(filter: JobFilter): Promise<JobDocument[]> {
    const { query, limit = PAGE_SIZE, newestFirst, brief, due, endedWithinMs } = checkFindFilter(filter);
    const read = (where: Query, options: FindOptions): Promise<JobDocument[]> =>
      this.jobs.once((jobs) =>
        readPage(jobs.find(where, { ...options, limit, ...(brief && { projection: BRIEF }) }), 'jobs'),
      );
    let docs: JobDocument[];
    if (due || endedWithinMs !== undefined) {
      await this.jobs.ready();
      const now = this.#now;
      // With a bound on each field before the time, the server jumps from one queue's range to the next.
      const [range, hint] = due
        ? [{ to: ANY_TEXT, due: { $lte: now } }, DUE_INDEX]
        : [{ state: ENDED, finishedAt: { $gte: new Date(now.getTime() - endedWithinMs!) } }, FINISHED_INDEX];
      const where = { queue: ANY_TEXT, ...range, ...query };
      docs = await withOptionalIndex(this.jobs, due ? JOBS.indexes : [FINISHED], hint, (options) =>
        read(where, options),
      );
    } else {
      await buildLookups(this.jobs, lookupsFor(query));
      docs = await read(query, { sort: { _id: newestFirst ? -1 : 1 } });
    }
    for (const doc of docs) this.jobs.checkVersion(doc);
    return docs;
  }

  async remove(filter: JobFilter): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'remove');
    await buildLookups(this.jobs, lookupsFor(query));
    return this.#change(query, limit, async (jobs, page) => (await jobs.deleteMany(page)).deletedCount);
  }

  async cancel(filter: JobFilter): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'cancel');
    if (query.state === 'done' || query.state === 'dead')
      throw invalid(
        `A job that is ${query.state} cannot be cancelled. Leave state out, or use 'waiting' or 'running'.`,
      );
    query.state ??= UNFINISHED;
    await buildLookups(this.jobs, lookupsFor(query));
    return this.cancelWhere(query, limit);
  }

  cancelWhere(query: Query, limit?: number): Promise<number> {
    return this.#change(query, limit, (jobs, page) => update(jobs, page, cancelling(this.#now)));
  }

  async retry(filter: JobFilter): Promise<number> {
    const { query, limit } = checkJobFilter(filter);
    if ((query.state ??= 'dead') !== 'dead')
      throw invalid(`Only dead jobs can be retried. Leave state out, or use 'dead'.`);
    if (filter.id === undefined) query.cancelled = { $exists: false };
    else await vacated(this.jobs, String(filter.id));
    await buildLookups(this.jobs, lookupsFor(query));
    return this.#change(query, limit, async (jobs, page, hasGroups) => {
      const runAt = this.#now;
      const turn = runAt.getTime();
      const $unset = ['finishedAt', 'claims', 'trial', 'ahead', 'cancelled', 'lease', 'heldUntil', 'front'];
      const revive = (isGrouped: boolean, place: Document): Promise<number> =>
        update(jobs, { $and: [page, { group: { $exists: isGrouped } }] }, [
          { $set: { state: 'waiting', attempts: 0, runAt, ...place } },
          { $unset },
        ]);
      return (await revive(false, { due: runAt })) + (hasGroups ? await revive(true, { turn, behind: turn }) : 0);
    });
  }

  get #now(): Date {
    return new Date(this.jobs.database.clock.now());
  }

  /** Applies `change` a page at a time, so that no single command holds the database long, and tells whom it concerns. */
  async #change(query: Query, limit = Infinity, change: Change): Promise<number> {
    const { jobs, signals } = this;
    await jobs.ready();
    let changed = 0;
    for (let after = '', left = limit; left > 0; left -= PAGE_SIZE) {
      const options = {
        sort: { _id: 1 },
        projection: { queue: 1, group: 1 },
        limit: Math.min(left, PAGE_SIZE),
      } as const;
      const page = await jobs.once((collection) =>
        collection.find({ $and: [query, { _id: { $gt: after } }] }, options).toArray(),
      );
      if (page.length === 0) break;
      const ids = page.map(({ _id }) => _id);
      const lines = page.flatMap(({ queue, group }) => (group === undefined ? [] : { queue, group }));
      changed += await jobs.once((collection) => change(collection, { ...query, _id: { $in: ids } }, lines.length > 0));

      signals.send(PROGRESS_TOPIC, ids);
      if (typeof query.state !== 'string' || query.state === 'running') signals.send(REMOVED_TOPIC, ids);
      for (const queue of new Set(page.map(({ queue }) => queue))) signals.sendDue(dueTopic(queue), 0);
      await Promise.all(lines.map((line) => this.groups.advance(line)));
      if (page.length < PAGE_SIZE) break;
      after = ids.at(-1)!;
    }
    return changed;
  }
}

function checkNarrowFilter(filter: JobFilter, verb: string): ReturnType<typeof checkJobFilter> {
  const checked = checkJobFilter(filter);
  if (Object.keys(checked.query).length > 0) return checked;
  throw invalid(`The filter is empty, and would ${verb} every job. Name a queue or a state.`);
}

async function update(jobs: Collection<JobDocument>, filter: Query, pipeline: Document[]): Promise<number> {
  return (await jobs.updateMany(filter, pipeline, { hint: '_id_' })).modifiedCount;
}
