import { sleep } from '../../base/async';
import { isOurError } from '../../base/errors';
import { performance } from '../../base/timers';
import { isClientClosed, isTransient } from '../../database/driver-errors';
import type { Groups } from './groups';
import type { KnownSettings } from './known-settings';

/** A sweep takes at most this part of the time. */
const DUTY = 1 / 20;

export interface SweepOptions {
  groups: Groups;
  settings: KnownSettings;
  /** Between two sweeps, and between two looks at whether a queue without groups has got some. */
  periodMs(): number;
  idleMs: number;
  signal: AbortSignal;
  onError(error: unknown): void;
}

/** Finds groups that were left without a front, by a crash or by a process that knows nothing of groups. */
export async function keepSweeping(queue: string, options: SweepOptions): Promise<void> {
  const { groups, settings, signal } = options;
  while (!signal.aborted) {
    const began = performance.now();
    try {
      const { grouped } = settings.value?.grouped ? settings.value : await settings.get(-options.idleMs);
      if (grouped) await groups.sweep(queue, signal);
    } catch (error) {
      // The claim loop reports a database that is away.
      if (!signal.aborted && !isOurError(error) && !isTransient(error) && !isClientClosed(error))
        options.onError(error);
    }
    const restMs = Math.min(options.idleMs * 10, (performance.now() - began) / DUTY);
    await sleep(Math.max(options.periodMs(), restMs), signal, { keepAlive: false });
  }
}
