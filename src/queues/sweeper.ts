import { sleep } from '../base/async';
import { isOurError } from '../base/errors';
import { performance } from '../base/timers';
import { isClientClosed, isTransient } from '../database/driver-errors';
import { pollMs } from '../leases/options';
import type { Query } from '../tables/table';
import { PAGE_SIZE } from './store';
import type { WorkerContext } from './worker';

/** After each page, a sweep rests for so many times as long as that took. Many blocked jobs must not slow the workers. */
const REST_FACTOR = 20;
const MAX_REST_MS = 60_000;

/** A search for what a dead process may have left half done. `repair` gets a page of the `_id`s that it finds. */
export interface Sweep {
  query: Query;
  hint: string;
  repair(ids: string[]): Promise<void>;
}

/** Sweeps the groups and the dependencies of a worker's queue, if it has any, until the worker closes. */
export async function keepSweeping({ context, queue, limiter, signal, report }: WorkerContext): Promise<void> {
  const { leaseMs, pollIntervalMs } = context.options;
  const rest = (ms: number): Promise<void> => sleep(ms, signal, { keepAlive: false });
  // The poller reports a database that is away.
  const onError = (error: unknown): void =>
    void (isOurError(error) || isTransient(error) || isClientClosed(error) || report(error));

  const run = async (sweeps: Sweep[]): Promise<void> => {
    let began = performance.now();
    const restAfterWork = async (): Promise<void> => {
      await rest(Math.min(MAX_REST_MS, 10 * leaseMs, REST_FACTOR * (performance.now() - began)));
      began = performance.now();
    };
    try {
      await context.store.table.ready();
      for (const sweep of sweeps) {
        const page: string[] = [];
        for await (const { _id } of context.store.streamIds(sweep.query, sweep.hint)) {
          if (signal.aborted) return;
          if (page.push(_id) === PAGE_SIZE) await sweep.repair(page.splice(0)).then(restAfterWork);
        }
        if (page.length > 0 && !signal.aborted) await sweep.repair(page);
      }
    } catch (error) {
      onError(error);
    }
    // A search can take long and find nothing.
    await restAfterWork();
  };

  // Dependencies can take minutes, so each kind goes at its own pace.
  const running = new Set<object>();
  while (!signal.aborted) {
    // An idle queue is asked about once in each lease.
    const { grouped, linked } = (await limiter.settings.get(-leaseMs).catch(onError)) ?? {};
    for (const part of [grouped && context.groups, linked && context.dependencies]) {
      if (!part || running.has(part)) continue;
      running.add(part);
      void run(part.sweeps(queue)).then(() => running.delete(part));
    }
    await rest(Math.min(leaseMs, pollMs(pollIntervalMs, context.notifier.isListening)));
  }
}
