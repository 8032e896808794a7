import type { ClientSession } from 'mongodb';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import { invalid, isOurError } from '../base/errors';
import type { Change } from '../leases/table';
import type { JobDocument } from './job-document';
import type { SettingsStore } from './settings';
import { JobStore, PAGE_SIZE } from './store';
import { MAX_DEPENDENTS, storeTransition } from './transitions';

export type Dependent = Required<Pick<JobDocument, '_id' | 'queue' | 'dependsOn'>>;

/** A dependent's id, and its place in an array, take about so much. */
export const LINK_BYTES = 40;
const MAX_LIST_PER_ID = 100;
const MAX_WRITE_BYTES = 1_000_000;

/** Writes each dependent's id into the jobs that it depends on, which keeps them from expiring, and takes it out again. */
export class Links {
  readonly #additions = new Batcher<Dependent, boolean>((jobs) => this.#addAll(jobs), {
    bytesOf: ({ dependsOn }) => dependsOn.length * LINK_BYTES,
    maxBytes: MAX_WRITE_BYTES,
    isItemFault: (error) => isOurError(error) && error.code === 'INVALID_ARGUMENT',
  });

  constructor(
    private readonly store: JobStore,
    private readonly settings: SettingsStore,
    private readonly retentionMs: number,
  ) {}

  within(session: ClientSession | undefined): Links {
    return session ? new Links(new JobStore(this.store.table.within(session)), this.settings, this.retentionMs) : this;
  }

  /** Resolves with whether some workers have yet to learn that their queue has links. Rejects if a dependency is unknown or full. */
  add(job: Dependent): Promise<boolean> {
    return this.#additions.add(job);
  }

  /**
   * For dependents that are done, removed or were never stored. Taking an id out writes its whole list to the oplog, so lists
   * that are long for so few ids are left to the sweep, which takes out many at once and passes `everywhere`.
   */
  async remove(dependents: string[], { everywhere = false } = {}): Promise<void> {
    const isShort = { [`dependents.${dependents.length * MAX_LIST_PER_ID}`]: { $exists: false } };
    const filter = { dependents: { $in: dependents }, ...(!everywhere && isShort) };
    const transition = storeTransition({ type: 'unlink', dependents, retentionMs: this.retentionMs });
    const query = { projection: { _id: 1 }, hint: 'dependents', limit: PAGE_SIZE };
    for (let isMore = dependents.length > 0; isMore;) {
      const found = await this.store.table.findBatch(filter, query);
      await this.store.table.apply(
        found.map(({ _id }) => _id),
        transition,
      );
      isMore = found.length === PAGE_SIZE;
    }
  }

  async #addAll(jobs: Dependent[]): Promise<boolean[]> {
    const dependentsOf = new Map<string, string[]>();
    for (const { _id, dependsOn } of jobs)
      for (const id of dependsOn) if (!dependentsOf.get(id)?.push(_id)) dependentsOf.set(id, [_id]);
    const ids = [...dependentsOf.keys()];
    // Only marked queues are swept, so this comes before the links.
    const isNews = await this.settings.mark(
      [...(await this.#queuesOf(ids)), ...jobs.map(({ queue }) => queue)],
      'linked',
    );
    for (let start = 0; start < ids.length; start += PAGE_SIZE) {
      const page = ids.slice(start, start + PAGE_SIZE);
      if ((await this.store.table.change(changesFor(page, dependentsOf))).count === page.length) continue;
      // One may have been removed meanwhile.
      await this.#queuesOf(page);
      throw invalid(
        `A job in dependsOn already has ${MAX_DEPENDENTS} unfinished dependents, which is the limit. ` +
          'Let its handler publish the others with followUp.',
      );
    }
    return jobs.map(() => isNews);
  }

  async #queuesOf(ids: string[]): Promise<string[]> {
    const found = (await this.store.byIds(ids, ['queue', 'removed'])).filter(({ removed }) => !removed);
    if (found.length === ids.length) return [...new Set(found.map(({ queue }) => queue))];
    const known = new Set(found.map(({ _id }) => _id));
    throw invalid(
      `dependsOn names the job ${describe(ids.find((id) => !known.has(id)))}, which does not exist: it was removed, has ` +
        'expired or was never committed. Pass the handles that publish gave, or their ids.',
    );
  }
}

/** Jobs that gain the same dependents share a statement. */
function changesFor(ids: string[], dependentsOf: Map<string, string[]>): Change[] {
  const changes = new Map<string, Change>();
  for (const id of ids) {
    const dependents = dependentsOf.get(id)!;
    const name = dependents.join();
    if (!changes.get(name)?.ids.push(id))
      changes.set(name, { ids: [id], transition: storeTransition({ type: 'link', dependents }) });
  }
  return [...changes.values()];
}
