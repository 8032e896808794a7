import { sleep } from '../base/async';
import { isOurError } from '../base/errors';
import { performance } from '../base/timers';
import { isClientClosed, isTransient } from '../database/driver-errors';
import { type LeaseTimes, pollMs } from '../leases/options';
import type { OutcomeServices } from './outcome-writer';
import type { SettingsCache } from './settings-cache';
import { SWEEP_DUTY } from './store';

/** Finishes what dead processes have left half done in a queue's groups and dependencies, until `signal` aborts. */
export async function keepSweeping(
  queue: string,
  settings: SettingsCache,
  { groups, dependencies, notifier, reporter, leaseMs, pollIntervalMs }: OutcomeServices & LeaseTimes,
  signal: AbortSignal,
): Promise<void> {
  const report = (error: unknown): void => {
    // The poller reports a database that is away.
    if (!signal.aborted && !isOurError(error) && !isTransient(error) && !isClientClosed(error)) reporter.error(error);
  };
  const rest = (began: number): Promise<void> => {
    const periodMs = Math.min(leaseMs, pollMs(pollIntervalMs, notifier.isListening));
    const restMs = Math.min(leaseMs * 10, (performance.now() - began) / SWEEP_DUTY);
    return sleep(Math.max(periodMs, restMs), signal, { keepAlive: false });
  };
  // It can take minutes, so it runs beside the sweeps of groups.
  let sweepingDependencies: Promise<unknown> | undefined;
  const sweepDependencies = async (): Promise<void> => {
    const began = performance.now();
    await dependencies.sweep(queue, signal).catch(report);
    await rest(began);
    sweepingDependencies = undefined;
  };

  while (!signal.aborted) {
    const began = performance.now();
    try {
      // An idle queue is asked about once in each lease.
      const { grouped, linked } = await settings.get(-leaseMs);
      if (linked) sweepingDependencies ??= sweepDependencies();
      if (grouped) await groups.sweep(queue, signal);
    } catch (error) {
      report(error);
    }
    await rest(began);
  }
}
