import type { Collection, Document, Filter } from 'mongodb';
import { invalid } from '../base/errors';
import { readPage } from '../leases/page';
import type { Table } from '../leases/table';
import type { Signals } from '../leases/wake-signals';
import { cancelling, UNFINISHED } from './flow/cancellation';
import type { Groups } from './flow/groups';
import { dueTopic, type JobDocument, PROGRESS_TOPIC, REMOVED_TOPIC } from './job-document';
import { checkJobFilter } from './options';
import type { JobFilter } from './types';

const PAGE_SIZE = 1000;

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
    const { query, limit = PAGE_SIZE } = checkJobFilter(filter);
    const docs = await this.jobs.once((jobs) => readPage(jobs.find(query, { sort: { _id: 1 }, limit }), 'jobs'));
    for (const doc of docs) this.jobs.checkVersion(doc);
    return docs;
  }

  remove(filter: JobFilter): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'remove');
    return this.#change(query, limit, async (jobs, page) => (await jobs.deleteMany(page)).deletedCount);
  }

  cancel(filter: JobFilter): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'cancel');
    if (query.state === 'done' || query.state === 'dead')
      throw invalid(
        `A job that is ${query.state} cannot be cancelled. Leave state out, or use 'waiting' or 'running'.`,
      );
    return this.cancelWhere({ state: UNFINISHED, ...query }, limit);
  }

  cancelWhere(query: Query, limit?: number): Promise<number> {
    return this.#change(query, limit, (jobs, page) => update(jobs, page, cancelling(this.#now)));
  }

  retry(filter: JobFilter): Promise<number> {
    const { query, limit } = checkJobFilter(filter);
    if ((query.state ??= 'dead') !== 'dead')
      throw invalid(`Only dead jobs can be retried. Leave state out, or use 'dead'.`);
    if (filter.id === undefined) query.cancelled = { $exists: false };
    return this.#change(query, limit, async (jobs, page, hasGroups) => {
      const runAt = this.#now;
      const turn = runAt.getTime();
      const $unset = ['finishedAt', 'claims', 'trial', 'cancelled', 'lease', 'heldUntil', 'front'];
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
