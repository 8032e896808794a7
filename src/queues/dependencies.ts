import type { Document } from 'mongodb';
import { sleep } from '../base/async';
import { Batcher } from '../base/batcher';
import { performance } from '../base/timers';
import { isText, listOf } from '../leases/damage';
import type { Notifier } from '../leases/notifier';
import { BY_ID, type Change } from '../leases/table';
import { obstacleOf } from './dependency-results';
import type { Groups } from './groups';
import { dueTopic, type JobDocument, NO_EXPIRY, PROGRESS_TOPIC } from './job-document';
import type { Links } from './links';
import { ANY_TEXT, type Fields, type JobStore, PAGE_SIZE, SWEEP_DEADLINE_MS, SWEEP_DUTY } from './store';
import { storeTransition, UNFINISHED } from './transitions';

/** The states of so many dependencies are read at once, or those of one job. */
const STATES_PER_READ = 10_000;
/** A link is written before its dependent is stored. If that is still missing after so long, its publisher has died. */
const STORED_WITHIN_MS = 10 * 60_000;

type Blocked = Fields<'queue' | 'group' | 'blocked' | 'dependsOn'>;

interface DependencyServices {
  store: JobStore;
  notifier: Notifier;
  groups: Groups;
  links: Links;
  onError: (error: unknown) => void;
}

/**
 * A job with dependencies is stored `blocked`, with no `due`, so claims never meet it. Whoever stores, ends or removes
 * a linked job calls `jobChanged` afterwards. Each side writes before it reads, so if a dependency ends just as its dependent
 * is stored, at least one of them sees both. If a process dies before that call, a periodic `sweep` makes up for it.
 */
export class Dependencies {
  readonly #changes = new Batcher<string, void>(
    (ids) =>
      this.#follow(ids)
        .catch(this.services.onError)
        .then(() => []),
    { maxItems: PAGE_SIZE },
  );

  constructor(private readonly services: DependencyServices) {}

  /** It never rejects. */
  jobChanged(id: string): Promise<void> {
    return this.#changes.add(id);
  }

  idle(): Promise<void> {
    return this.#changes.idle();
  }

  /** Checks the queue's blocked jobs, and lets go of its jobs that no dependent needs any more. */
  async sweep(queue: string, signal: AbortSignal): Promise<void> {
    // This builds the index if it is missing.
    await this.services.store.hasBlocked(queue);
    for await (const ids of this.#slowPages({ queue, blocked: ANY_TEXT }, 'blocked', signal)) await this.#check(ids);
    for await (const ids of this.#slowPages({ queue, expiresAt: NO_EXPIRY }, 'expiry', signal))
      await this.#dropStaleLinks(ids);
  }

  async #follow(ids: string[]): Promise<void> {
    const fields = { state: 1, removed: 1, blocked: 1, dependents: 1 };
    for await (const jobs of this.#read(ids, { linked: true }, fields)) {
      const dependentsOf = (state: string): string[] =>
        jobs.flatMap((job) => (job.state === state ? idsIn(job.dependents) : []));
      const blocked = jobs.flatMap(({ _id, blocked }) => (blocked ? _id : []));
      await this.#check([
        ...blocked,
        ...dependentsOf('dead'),
        ...(await this.#withNoneUnfinished(dependentsOf('done'))),
      ]);
      await this.services.links.remove(jobs.filter(needsNoResults).map(({ _id }) => _id));
    }
  }

  /** It costs one key of the index for each dependent, so a large join is read only when its last dependency is done. */
  async #withNoneUnfinished(dependents: string[]): Promise<string[]> {
    const ready: string[] = [];
    for (const page of pagesOf([...new Set(dependents)])) {
      const rest = new Set(page);
      while (rest.size > 0) {
        const found = await this.services.store.table.findBatch(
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
    for await (const jobs of this.#read([...new Set(ids)], { state: 'waiting', blocked: { $exists: true } }, fields)) {
      while (jobs.length > 0) {
        let count = 0;
        const over = jobs.findIndex(({ dependsOn }) => (count += idsIn(dependsOn).length) > STATES_PER_READ);
        await this.#decide(jobs.splice(0, over < 0 ? jobs.length : Math.max(1, over)));
      }
    }
  }

  async #decide(jobs: Blocked[]): Promise<void> {
    const { store, notifier, groups } = this.services;
    const needed = [...new Set(jobs.flatMap(({ dependsOn }) => idsIn(dependsOn)))];
    const found = await store.byIds(needed, ['state', 'queue', 'topic', 'removed', 'cancelled', 'expiresAt']);
    // A worker of a release without dependencies sets the usual expiry.
    const expiring = found.flatMap(({ _id, state, expiresAt }) =>
      state === 'done' && expiresAt! < NO_EXPIRY ? _id : [],
    );
    await store.apply(expiring, { type: 'link', dependents: [] }, { dependents: { $exists: true } });
    const byId = new Map(found.map((job) => [job._id, job]));
    const { now } = store;
    const unblock = storeTransition({ type: 'unblock', now });
    const changes: Change[] = [];
    const [ready, failed]: [Blocked[], string[]] = [[], []];
    for (const job of jobs) {
      const dependsOn = idsIn(job.dependsOn);
      const error = dependsOn.map((id) => obstacleOf(id, byId.get(id))).find(Boolean);
      if (!error && dependsOn.some((id) => byId.get(id)!.state !== 'done')) continue;
      if (error) failed.push(job._id);
      else ready.push(job);
      // With the token, what was read before a retry cannot end the new wait.
      const transition = error ? storeTransition({ type: 'failBlocked', now, error }) : unblock;
      changes.push({ ids: [job._id], where: { blocked: job.blocked }, transition });
    }
    if (changes.length === 0) return;
    await store.table.change(changes);

    notifier.send(
      PROGRESS_TOPIC,
      changes.flatMap(({ ids }) => ids),
    );
    for (const queue of new Set(ready.map(({ queue }) => queue))) notifier.sendDue(dueTopic(queue), now.getTime());
    for (const id of failed) void this.jobChanged(id);
    await Promise.all(
      ready.flatMap(({ queue, group }) => (group === undefined ? [] : groups.advance({ queue, group }))),
    );
  }

  async #dropStaleLinks(ids: string[]): Promise<void> {
    const { store, links } = this.services;
    for await (const jobs of this.#read(ids, {}, { dependents: 1 })) {
      for (const page of pagesOf([...new Set(jobs.flatMap(({ dependents }) => idsIn(dependents)))])) {
        const byId = new Map((await store.byIds(page, ['state', 'removed'])).map((job) => [job._id, job]));
        const isOld = (id: string): boolean => timeOf(id) < Date.now() - STORED_WITHIN_MS;
        const stale = page.filter((id) => (byId.has(id) ? needsNoResults(byId.get(id)!) : isOld(id)));
        await links.remove(stale, { everywhere: true });
      }
    }
  }

  /** One reply at a time, since the lists of ids in these jobs can be long. */
  async *#read(ids: string[], where: Document, projection: Document): AsyncGenerator<JobDocument[]> {
    for (let unread of pagesOf(ids.toSorted())) {
      while (unread.length > 0) {
        const query = { projection, sort: { _id: 1 }, hint: BY_ID, limit: unread.length } as const;
        const jobs = await this.services.store.table.findBatch({ _id: { $in: unread }, ...where }, query);
        if (jobs.length === 0) break;
        unread = unread.slice(unread.indexOf(jobs.at(-1)!._id) + 1);
        yield jobs;
      }
    }
  }

  /** The ids of the matches. It rests after each page, so that many blocked jobs do not slow the workers. */
  async *#slowPages(filter: Document, hint: string, signal: AbortSignal): AsyncGenerator<string[]> {
    const shape = { projection: { _id: 1 }, hint, batchSize: PAGE_SIZE };
    const matches = this.services.store.table.stream(
      (jobs, options) => jobs.find(filter, { ...options, ...shape }),
      SWEEP_DEADLINE_MS,
    );
    const page: string[] = [];
    for await (const { _id } of matches) {
      if (signal.aborted) return;
      if (page.push(_id) < PAGE_SIZE) continue;
      const began = performance.now();
      yield page.splice(0);
      await sleep(Math.min(SWEEP_DEADLINE_MS, (performance.now() - began) / SWEEP_DUTY), signal, { keepAlive: false });
    }
    if (!signal.aborted) yield page;
  }
}

/** A dead job can be retried, so it still needs them. */
function needsNoResults({ state, removed }: Pick<JobDocument, 'state' | 'removed'>): boolean {
  return state === 'done' || removed === true;
}

/** A damaged list counts as empty. The worker that claims its job then finds the damage. */
function idsIn(list: unknown): string[] {
  return listOf(isText)(list) ? (list as string[]) : [];
}

/** An id begins with the second in which it was made. */
function timeOf(id: string): number {
  return parseInt(id.slice(0, 8), 16) * 1000;
}

function* pagesOf(ids: string[]): Generator<string[]> {
  for (let start = 0; start < ids.length; start += PAGE_SIZE) yield ids.slice(start, start + PAGE_SIZE);
}
