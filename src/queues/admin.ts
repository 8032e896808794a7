import type { ClientSession, Document } from 'mongodb';
import { invalid } from '../base/errors';
import { delay, performance } from '../base/timers';
import type { Occurrence } from '../channel/format';
import { afterTransaction } from '../leases/after-transaction';
import type { Notifier } from '../leases/notifier';
import { newId } from '../leases/table';
import { MAX_GRACE_MS } from './attempt';
import type { Dependencies } from './dependencies';
import { checkJobFilter, checkNarrowFilter } from './filters';
import type { Groups } from './groups';
import { indexesFor } from './indexes';
import { dueTopic, type JobDocument, PROGRESS_TOPIC, REMOVED_TOPIC } from './job-document';
import type { JobRequest } from './producer';
import { JobStore, type OpenOccurrence, VISIBLE } from './store';
import { type StoreEvent, UNFINISHED } from './transitions';
import type { JobFilter } from './types';

const VACANCY_POLL_MS = 50;

export type Overlap = 'skip' | 'queue' | 'replace';

export interface NewOccurrence extends Occurrence {
  overlap: Overlap;
  /** Whether a crash may have left some of its jobs stored. */
  mayRepeat: boolean;
}

interface AdminServices {
  store: JobStore;
  notifier: Notifier;
  groups: Groups;
  dependencies: Dependencies;
  retentionMs: number;
}

/** Removes, cancels, moves and retries stored jobs, beside workers that may be running them. */
export class JobAdmin {
  constructor(private readonly services: AdminServices) {}

  within(session: ClientSession | undefined): JobAdmin {
    return session
      ? new JobAdmin({ ...this.services, store: new JobStore(this.services.store.table.within(session)) })
      : this;
  }

  async remove(filter: JobFilter): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'remove');
    return this.#change(query, limit, (now) => [{ type: 'delete' }, { type: 'hide', now }]);
  }

  async cancel(filter: JobFilter): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'cancel');
    if (query.state === 'done' || query.state === 'dead')
      throw invalid(
        `A job that is ${query.state} cannot be cancelled. Leave state out, or use 'waiting' or 'running'.`,
      );
    return this.#change({ state: UNFINISHED, ...query }, limit, (now) => [{ type: 'cancel', now }]);
  }

  async reschedule(filter: JobFilter, { at, delayMs }: Pick<JobRequest, 'at' | 'delayMs'>): Promise<number> {
    const { query, limit } = checkNarrowFilter(filter, 'move');
    if ((query.state ??= 'waiting') !== 'waiting')
      throw invalid(`Only waiting jobs can be rescheduled. Leave state out, or use 'waiting'.`);
    if (at === undefined && delayMs === undefined) throw invalid('The new time is missing. Pass at or delayMs.');
    const { table } = this.services.store;
    await table.ready();
    const runAt = new Date(at ?? table.database.clock.after(delayMs!));
    return this.#change(query, limit, () => [{ type: 'reschedule', runAt }]);
  }

  async retry(filter: JobFilter): Promise<number> {
    const { query, limit } = checkJobFilter(filter);
    if ((query.state ??= 'dead') !== 'dead')
      throw invalid(`Only dead jobs can be retried. Leave state out, or use 'dead'.`);
    if (filter.id === undefined) query.cancelled ??= null;
    else await this.#handlerStopped(String(filter.id));
    return this.#change(query, limit, (now) =>
      [false, true].map((isGrouped) => ({ type: 'revive', now, isGrouped, token: newId() })),
    );
  }

  /** Deals with the unfinished jobs of a schedule's other occurrences. Resolves with the queues that get no job of this one. */
  async applyOverlapPolicy({ key, scheduledFor, overlap, mayRepeat }: NewOccurrence): Promise<Set<string>> {
    const { store, retentionMs } = this.services;
    const open = await store.openOccurrences(key);
    const isOwn = ({ _id }: OpenOccurrence): boolean =>
      mayRepeat && Number(_id.scheduledFor) === scheduledFor.getTime();
    if (overlap !== 'replace') {
      const busy = new Set(
        open.filter(({ attempts }) => overlap === 'skip' || attempts === 0).map(({ _id }) => _id.queue),
      );
      for (const { _id } of open.filter(isOwn)) busy.delete(_id.queue);
      return busy;
    }
    // A process that wakes from a stall must not cancel a later occurrence.
    const earlier = mayRepeat ? { $lt: scheduledFor } : { $lte: scheduledFor };
    const query = { 'schedule.key': key, state: UNFINISHED, 'schedule.scheduledFor': earlier };
    const replace = (now: Date): StoreEvent[] => [
      { type: 'cancel', now, expiresAt: new Date(now.getTime() + retentionMs) },
    ];
    if (!open.every(isOwn)) await this.#changePages(query, undefined, replace);
    return new Set();
  }

  async #change(query: Document, limit: number | undefined, events: (now: Date) => StoreEvent[]): Promise<number> {
    const { table } = this.services.store;
    // A build would wait for the caller's own transaction.
    if (!table.session) await table.setup.buildForSpeed(indexesFor(query));
    return this.#changePages(query, limit, events);
  }

  /** Each job takes the first of the events that applies to it. Its worker, group, dependents and watchers are notified. */
  async #changePages(query: Document, limit: number | undefined, events: (now: Date) => StoreEvent[]): Promise<number> {
    const { store } = this.services;
    await store.table.ready();
    let total = 0;
    for await (const page of store.pages(query, limit)) {
      const ids = page.map(({ _id }) => _id);
      let changed = 0;
      for (const event of events(store.now)) {
        if (changed < ids.length) changed += await store.apply(ids, event, { ...query, ...VISIBLE }, { once: true });
      }
      total += changed;

      const mayHaveRun = typeof query.state !== 'string' || query.state === 'running';
      const notify = (): Promise<void> => this.#notify(page, mayHaveRun);
      if (store.table.session) afterTransaction(store.table.session, newId(), () => void notify());
      else await notify();
    }
    return total;
  }

  /** It never rejects. */
  async #notify(jobs: Pick<JobDocument, '_id' | 'queue' | 'group' | 'linked'>[], mayHaveRun: boolean): Promise<void> {
    const { notifier, groups, dependencies } = this.services;
    const ids = jobs.map(({ _id }) => _id);
    if (mayHaveRun) notifier.send(REMOVED_TOPIC, ids);
    notifier.send(PROGRESS_TOPIC, ids);
    for (const queue of new Set(jobs.map(({ queue }) => queue))) notifier.sendDue(dueTopic(queue), 0);
    const advances = jobs.flatMap(({ queue, group }) => (group === undefined ? [] : groups.advance({ queue, group })));
    const checks = jobs.flatMap(({ _id, linked }) => (linked ? dependencies.jobChanged(_id) : []));
    await Promise.all([...advances, ...checks, mayHaveRun && notifier.flush()]);
  }

  /** Resolves when the handler of a cancelled job has stopped, or its worker should long have said so. */
  async #handlerStopped(id: string): Promise<void> {
    const { store } = this.services;
    await store.table.ready();
    for (
      const deadline = performance.now() + 2 * MAX_GRACE_MS;
      performance.now() < deadline;
      await delay(VACANCY_POLL_MS)
    ) {
      const [job] = await store.byIds([id], ['heldUntil', 'removed']);
      if (!job?.heldUntil || job.removed || job.heldUntil <= store.now) return;
    }
  }
}
