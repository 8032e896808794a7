import type { Document } from 'mongodb';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import { pagesOf, unique } from '../base/collections';
import { isText, listOf } from '../tables/damage';
import { BY_ID, type Change, idsOf } from '../tables/table';
import type { QueueContext } from './context';
import { type Fields, type JobDocument, NO_EXPIRY, resultOf } from './job-document';
import { Links } from './links';
import { ANY_TEXT, PAGE_SIZE, VISIBLE } from './store';
import type { Sweep } from './sweeper';
import { STORED_WITHIN_MS, storeTransition, UNFINISHED } from './transitions';
import type { DependencyResult } from './types';

/** The states of so many dependencies are read at once, or those of one job. */
const STATES_PER_READ = 10_000;

/**
 * A job with dependencies is stored `blocked`, with no `due`, so claims never meet it. Whoever stores, ends or removes
 * a linked job calls `jobChanged` afterwards. Each side writes before it reads, so if a dependency ends just as its dependent
 * is stored, at least one of them sees both. If a process dies before that call, a periodic sweep makes up for it.
 */
export class Dependencies {
  readonly links: Links;
  readonly #changes = new Batcher<string>((ids) => this.#follow(ids).catch(this.context.report), {
    maxItems: PAGE_SIZE,
  });

  constructor(private readonly context: QueueContext) {
    this.links = new Links(context);
  }

  /** It never rejects. */
  jobChanged(id: string): Promise<void> {
    return this.#changes.add(id);
  }

  idle(): Promise<void> {
    return this.#changes.idle();
  }

  /** They check the queue's blocked jobs, and let go of its jobs that no dependent needs any more. */
  sweeps(queue: string): Sweep[] {
    return [
      { query: { queue, blocked: ANY_TEXT }, hint: 'blocked', repair: (ids) => this.#check(ids) },
      { query: { queue, expiresAt: NO_EXPIRY }, hint: 'expiry', repair: (ids) => this.#dropStaleLinks(ids) },
    ];
  }

  /** The results of a job's dependencies, in its order. If one has been lost, `onLost` gets the error that it rejects with. */
  async results({ dependsOn = [] }: JobDocument, onLost: (error: Error) => Error): Promise<DependencyResult[]> {
    if (dependsOn.length === 0) return [];
    const projection = { queue: 1, topic: 1, state: 1, result: 1, error: 1 };
    const limit = { what: 'results', fix: 'Let each job store its large result elsewhere, and return its id' };
    const found = await this.context.store.table.scan(
      { _id: { $in: dependsOn }, ...VISIBLE },
      { projection, ...limit },
    );
    const byId = new Map(found.map((job) => [job._id, job]));
    return dependsOn.map((id) => {
      const job = byId.get(id);
      if (job?.state === 'done' && job.error === undefined)
        return { id, topic: job.topic, result: resultOf(job, this.context.bus.codec) };
      const lacksResult = `Job ${id}, which this job depends on, has no result. ${job?.error ?? 'It is not done.'}`;
      const error = new Error(obstacleOf(id, job) ?? lacksResult);
      onLost(error);
      throw error;
    });
  }

  async #follow(ids: string[]): Promise<void> {
    for await (const jobs of this.#read(ids, { linked: true }, { state: 1, removed: 1, blocked: 1, dependents: 1 })) {
      const dependentsOf = (state: string): string[] =>
        jobs.flatMap((job) => (job.state === state ? idsIn(job.dependents) : []));
      const ready = await this.#withNoneUnfinished(dependentsOf('done'));
      await this.#check([...idsOf(jobs.filter(({ blocked }) => blocked)), ...dependentsOf('dead'), ...ready]);
      await this.links.remove(idsOf(jobs.filter(needsNoResults)));
    }
  }

  /** It costs one key of the index for each dependent, so a large join is read only when its last dependency is done. */
  async #withNoneUnfinished(dependents: string[]): Promise<string[]> {
    const ready: string[] = [];
    for (const page of pagesOf(unique(dependents), PAGE_SIZE)) {
      const rest = new Set(page);
      while (rest.size > 0) {
        const found = await this.context.store.table.findBatch(
          { dependents: { $in: [...rest] }, state: UNFINISHED },
          { projection: { dependents: 1 }, hint: 'dependents', limit: rest.size },
        );
        if (found.length === 0) break;
        for (const job of found) for (const id of [job.dependents!].flat()) rest.delete(id);
      }
      ready.push(...rest);
    }
    return ready;
  }

  /** Ends the wait of those whose dependencies are all done, or of which one is dead or gone. */
  async #check(ids: string[]): Promise<void> {
    const fields = { queue: 1, group: 1, blocked: 1, dependsOn: 1 };
    for await (const jobs of this.#read(unique(ids), { state: 'waiting', blocked: { $exists: true } }, fields)) {
      while (jobs.length > 0) {
        let count = 0;
        const over = jobs.findIndex(({ dependsOn }) => (count += idsIn(dependsOn).length) > STATES_PER_READ);
        await this.#decide(jobs.splice(0, over < 0 ? jobs.length : Math.max(1, over)));
      }
    }
  }

  async #decide(jobs: Fields<'queue' | 'group' | 'blocked' | 'dependsOn'>[]): Promise<void> {
    const { store } = this.context;
    const needed = unique(jobs.flatMap(({ dependsOn }) => idsIn(dependsOn)));
    const found = await store.byIds(needed, ['state', 'queue', 'topic', 'removed', 'cancelled', 'expiresAt']);
    // A worker of a release without dependencies sets the usual expiry.
    const expiring = found.filter(({ state, expiresAt }) => state === 'done' && expiresAt! < NO_EXPIRY);
    await store.apply(idsOf(expiring), { type: 'link', dependents: [] }, { dependents: { $exists: true } });
    const byId = new Map(found.map((job) => [job._id, job]));
    const { now } = store;
    const changes: Change[] = [];
    const failed: string[] = [];
    const decided = jobs.filter(({ _id, dependsOn, blocked }) => {
      const ids = idsIn(dependsOn);
      const error = ids.map((id) => obstacleOf(id, byId.get(id))).find(Boolean);
      if (!error && ids.some((id) => byId.get(id)!.state !== 'done')) return false;
      if (error) failed.push(_id);
      const transition = storeTransition(error ? { type: 'failBlocked', now, error } : { type: 'unblock', now });
      // With the token, what was read before a retry cannot end the new wait.
      changes.push({ ids: [_id], where: { blocked }, transition });
      return true;
    });
    if (decided.length === 0) return;
    await store.table.change(changes);
    // This runs within a batch of changes, so it cannot wait for the next.
    for (const id of failed) void this.jobChanged(id);
    await this.context.announce(decided);
  }

  async #dropStaleLinks(ids: string[]): Promise<void> {
    for await (const jobs of this.#read(ids, {}, { dependents: 1 })) {
      for (const page of pagesOf(unique(jobs.flatMap(({ dependents }) => idsIn(dependents))), PAGE_SIZE)) {
        const byId = new Map((await this.context.store.byIds(page, ['state', 'removed'])).map((job) => [job._id, job]));
        // An id begins with the second in which it was made.
        const isOld = (id: string): boolean => parseInt(id.slice(0, 8), 16) * 1000 < Date.now() - STORED_WITHIN_MS;
        const stale = page.filter((id) => (byId.has(id) ? needsNoResults(byId.get(id)!) : isOld(id)));
        await this.links.remove(stale, { everywhere: true });
      }
    }
  }

  /** One reply at a time, since the lists of ids in these jobs can be long. */
  async *#read(ids: string[], where: Document, projection: Document): AsyncGenerator<JobDocument[]> {
    for (let unread of pagesOf(ids.toSorted(), PAGE_SIZE)) {
      while (unread.length > 0) {
        const query = { projection, sort: { _id: 1 }, hint: BY_ID, limit: unread.length } as const;
        const jobs = await this.context.store.table.findBatch({ _id: { $in: unread }, ...where }, query);
        if (jobs.length === 0) break;
        unread = unread.slice(unread.indexOf(jobs.at(-1)!._id) + 1);
        yield jobs;
      }
    }
  }
}

/** Says why a job can never get the result of its dependency `id`, if that is so. `found` is missing if that is gone. */
function obstacleOf(
  id: string,
  found?: Fields<'state' | 'queue' | 'topic' | 'removed' | 'cancelled'>,
): string | undefined {
  if (!found || found.removed) return `Job ${id}, which this job depends on, was removed.`;
  if (found.state !== 'dead') return undefined;
  return (
    `Job ${id} (${describe(found.topic)} in the queue ${describe(found.queue)}), which this job depends on, ` +
    `${found.cancelled ? 'was cancelled' : 'is dead'}. Retry that job, and then this one.`
  );
}

/** A dead job can be retried, so it still needs them. */
function needsNoResults({ state, removed }: Fields<'state' | 'removed'>): boolean {
  return state === 'done' || removed === true;
}

/** A damaged list counts as empty. The worker that claims its job then finds the damage. */
function idsIn(list: unknown): string[] {
  return listOf(isText)(list) ? (list as string[]) : [];
}
