import type { Document } from 'mongodb';
import { invalid } from '../base/errors';
import { delay, performance } from '../base/timers';
import type { Occurrence } from '../channel/format';
import type { Notifier } from '../leases/notifier';
import { MAX_GRACE_MS } from './attempt';
import type { Groups } from './groups';
import { indexesFor } from './indexes';
import { dueTopic, PROGRESS_TOPIC, REMOVED_TOPIC } from './job-document';
import { checkJobFilter } from './options';
import { type JobStore, type OpenOccurrence, VISIBLE } from './store';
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
  retentionMs: number;
}

/** Removes, cancels and retries stored jobs, beside workers that may be running them. */
export class JobAdmin {
  constructor(private readonly services: AdminServices) {}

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

  async retry(filter: JobFilter): Promise<number> {
    const { query, limit } = checkJobFilter(filter);
    if ((query.state ??= 'dead') !== 'dead')
      throw invalid(`Only dead jobs can be retried. Leave state out, or use 'dead'.`);
    if (filter.id === undefined) query.cancelled = { $exists: false };
    else await this.#handlerStopped(String(filter.id));
    return this.#change(query, limit, (now) => [false, true].map((isGrouped) => ({ type: 'revive', now, isGrouped })));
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
    await this.services.store.table.setup.buildForSpeed(indexesFor(query));
    return this.#changePages(query, limit, events);
  }

  /** Each job takes the first of the events that applies to it. Its worker, its group and its watchers are notified. */
  async #changePages(query: Document, limit: number | undefined, events: (now: Date) => StoreEvent[]): Promise<number> {
    const { store, notifier, groups } = this.services;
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
      if (mayHaveRun) notifier.send(REMOVED_TOPIC, ids);
      notifier.send(PROGRESS_TOPIC, ids);
      for (const queue of new Set(page.map(({ queue }) => queue))) notifier.sendDue(dueTopic(queue), 0);
      const advances = page.flatMap(({ queue, group }) =>
        group === undefined ? [] : groups.advance({ queue, group }),
      );
      await Promise.all([...advances, mayHaveRun && notifier.flush()]);
    }
    return total;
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

function checkNarrowFilter(filter: JobFilter, verb: string): ReturnType<typeof checkJobFilter> {
  const checked = checkJobFilter(filter);
  if (Object.keys(checked.query).length > 0) return checked;
  throw invalid(`The filter is empty, and would ${verb} every job. Name a queue or a state.`);
}
