import type { ClientSession } from 'mongodb';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import { groupBy, pagesOf, unique } from '../base/collections';
import { invalid, isOurError } from '../base/errors';
import { idsOf } from '../tables/table';
import type { QueueContext } from './context';
import type { JobDocument } from './job-document';
import { type JobStore, PAGE_SIZE } from './store';
import { MAX_DEPENDENTS, storeTransition } from './transitions';

/** A dependent's id, and its place in an array, take about so much. */
export const LINK_BYTES = 40;
const MAX_LIST_PER_ID = 100;

/** Writes each dependent's id into the jobs that it depends on, which keeps them from expiring, and takes it out again. */
export class Links {
  readonly #store: JobStore;
  readonly #additions = new Batcher<JobDocument, boolean>((jobs) => this.#addAll(jobs), {
    bytesOf: ({ dependsOn }) => dependsOn!.length * LINK_BYTES,
    maxBytes: 1_000_000,
    isItemFault: (error) => isOurError(error) && error.code === 'INVALID_ARGUMENT',
  });

  constructor(
    private readonly context: QueueContext,
    session?: ClientSession,
  ) {
    this.#store = context.store.within(session);
  }

  /** Resolves with whether some workers have yet to learn that their queue has links. Rejects if a dependency is unknown or full. */
  add(dependent: JobDocument): Promise<boolean> {
    return this.#additions.add(dependent);
  }

  /**
   * For dependents that are done, removed or were never stored. Taking an id out writes its whole list to the oplog, so lists
   * that are long for so few ids are left to the sweep, which takes out many at once and passes `everywhere`.
   */
  async remove(dependents: string[], { everywhere = false } = {}): Promise<void> {
    const isShort = { [`dependents.${dependents.length * MAX_LIST_PER_ID}`]: { $exists: false } };
    const filter = { dependents: { $in: dependents }, ...(!everywhere && isShort) };
    for (let isMore = dependents.length > 0; isMore;) {
      const ids = await this.#store.firstIds(filter, 'dependents', PAGE_SIZE);
      await this.#store.apply(ids, { type: 'unlink', dependents, retentionMs: this.context.options.retentionMs });
      isMore = ids.length === PAGE_SIZE;
    }
  }

  async #addAll(jobs: JobDocument[]): Promise<boolean[]> {
    const links = jobs.flatMap(({ _id, dependsOn }) => dependsOn!.map((on) => ({ _id, on })));
    const linksTo = groupBy(links, ({ on }) => on);
    const ids = [...linksTo.keys()];
    // Only marked queues are swept, so this comes before the links.
    const queues = [...(await this.#queuesOf(ids)), ...jobs.map(({ queue }) => queue)];
    const isNews = await this.context.settings.mark(queues, 'linked');
    for (const page of pagesOf(ids, PAGE_SIZE)) {
      // Jobs that gain the same dependents share a statement.
      const changes = [...groupBy(page, (id) => idsOf(linksTo.get(id)!).join())].map(([dependents, ids]) => ({
        ids,
        transition: storeTransition({ type: 'link', dependents: dependents.split(',') }),
      }));
      if ((await this.#store.table.change(changes)).count === page.length) continue;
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
    const found = (await this.#store.byIds(ids, ['queue', 'removed'])).filter(({ removed }) => !removed);
    if (found.length === ids.length) return unique(found.map(({ queue }) => queue));
    const known = new Set(idsOf(found));
    throw invalid(
      `dependsOn names the job ${describe(ids.find((id) => !known.has(id)))}, which does not exist: it was removed, has ` +
        'expired or was never committed. Pass the handles that publish gave, or their ids.',
    );
  }
}
