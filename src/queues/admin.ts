import type { ClientSession, Document } from 'mongodb';
import { invalid } from '../base/errors';
import { delay, performance } from '../base/timers';
import type { Occurrence } from '../channel/format';
import { afterTransaction } from '../tables/after-transaction';
import { idsOf, newId } from '../tables/table';
import { MAX_GRACE_MS } from './attempt';
import type { QueueContext } from './context';
import { type CheckedFilter, checkJobFilter, checkNarrowFilter } from './filters';
import { indexesFor } from './indexes';
import { REMOVED_TOPIC } from './job-document';
import type { JobRequest } from './producer';
import { type JobStore, VISIBLE } from './store';
import { type StoreEvent, UNFINISHED } from './transitions';
import type { JobFilter } from './types';

const VACANCY_POLL_MS = 50;

export type Overlap = 'skip' | 'queue' | 'replace';

/** Removes, cancels, moves and retries stored jobs, beside workers that may be running them. */
export class JobAdmin {
  readonly #store: JobStore;

  constructor(
    private readonly context: QueueContext,
    private readonly session?: ClientSession,
  ) {
    this.#store = context.store.within(session);
  }

  async remove(filter: JobFilter): Promise<number> {
    return this.#change(checkNarrowFilter(filter, 'remove'), (now) => [{ type: 'delete' }, { type: 'hide', now }]);
  }

  async cancel(filter: JobFilter): Promise<number> {
    const checked = checkNarrowFilter(filter, 'cancel');
    const state: unknown = (checked.query.state ??= UNFINISHED);
    if (state === 'done' || state === 'dead')
      throw invalid(`A job that is ${state} cannot be cancelled. Leave state out, or use 'waiting' or 'running'.`);
    return this.#change(checked, (now) => [{ type: 'cancel', now }]);
  }

  async reschedule(filter: JobFilter, { at, delayMs }: Pick<JobRequest, 'at' | 'delayMs'>): Promise<number> {
    const checked = checkNarrowFilter(filter, 'move');
    if ((checked.query.state ??= 'waiting') !== 'waiting')
      throw invalid(`Only waiting jobs can be rescheduled. Leave state out, or use 'waiting'.`);
    if (at === undefined && delayMs === undefined) throw invalid('The new time is missing. Pass at or delayMs.');
    await this.#store.table.ready();
    const runAt = new Date(at ?? this.#store.clock.after(delayMs!));
    return this.#change(checked, () => [{ type: 'reschedule', runAt }]);
  }

  async retry(filter: JobFilter): Promise<number> {
    const checked = checkJobFilter(filter);
    if ((checked.query.state ??= 'dead') !== 'dead')
      throw invalid(`Only dead jobs can be retried. Leave state out, or use 'dead'.`);
    if (filter.id === undefined) checked.query.cancelled ??= null;
    else await this.#handlerStopped(String(filter.id));
    return this.#change(checked, (now) =>
      [false, true].map((isGrouped) => ({ type: 'revive', now, isGrouped, token: newId() })),
    );
  }

  /**
   * Deals with the unfinished jobs of a schedule's other occurrences, and resolves with the queues that get no job of
   * this one. `mayRepeat` says that a crash may have left some of its own jobs stored.
   */
  async applyOverlapPolicy({ key, scheduledFor }: Occurrence, overlap: Overlap, mayRepeat: boolean): Promise<string[]> {
    const open = await this.#store.openOccurrences(key);
    const own = open.filter(({ _id }) => mayRepeat && Number(_id.scheduledFor) === scheduledFor.getTime());
    if (overlap !== 'replace') {
      const inTheWay = open.filter(({ attempts }) => overlap === 'skip' || attempts === 0);
      const busy = new Set(inTheWay.map(({ _id }) => _id.queue));
      for (const { _id } of own) busy.delete(_id.queue);
      return [...busy];
    }
    if (own.length === open.length) return [];
    // A process that wakes from a stall must not cancel a later occurrence.
    const earlier = mayRepeat ? { $lt: scheduledFor } : { $lte: scheduledFor };
    await this.#changePages({ 'schedule.key': key, state: UNFINISHED, 'schedule.scheduledFor': earlier }, (now) => [
      { type: 'cancel', now, expiresAt: new Date(now.getTime() + this.context.options.retentionMs) },
    ]);
    return [];
  }

  async #change({ query, limit }: CheckedFilter, events: (now: Date) => StoreEvent[]): Promise<number> {
    // A build would wait for the caller's own transaction.
    if (!this.session) await this.#store.table.setup.buildForSpeed(indexesFor(query));
    return this.#changePages(query, events, limit);
  }

  /** Each job takes the first of the events that applies to it. */
  async #changePages(query: Document, events: (now: Date) => StoreEvent[], limit?: number): Promise<number> {
    const { context, session } = this;
    const store = this.#store;
    const mayHaveRun = typeof query.state !== 'string' || query.state === 'running';
    await store.table.ready();
    let total = 0;
    for await (const page of store.pages(query, limit)) {
      const ids = idsOf(page);
      let changed = 0;
      for (const event of events(store.now))
        if (changed < ids.length) changed += await store.apply(ids, event, { ...query, ...VISIBLE }, { once: true });
      total += changed;

      const notify = (): Promise<unknown> => {
        if (mayHaveRun) context.notifier.send(REMOVED_TOPIC, ids);
        return Promise.all([context.announce(page), mayHaveRun && context.notifier.flush()]);
      };
      if (session) afterTransaction(session, newId(), () => void notify());
      else await notify();
    }
    return total;
  }

  /** Resolves when the handler of a cancelled job has stopped, or its worker should long have said so. */
  async #handlerStopped(id: string): Promise<void> {
    await this.#store.table.ready();
    const deadline = performance.now() + 2 * MAX_GRACE_MS;
    while (performance.now() < deadline) {
      const [job] = await this.#store.byIds([id], ['heldUntil', 'removed']);
      if (!job?.heldUntil || job.removed || job.heldUntil <= this.#store.now) return;
      await delay(VACANCY_POLL_MS);
    }
  }
}
