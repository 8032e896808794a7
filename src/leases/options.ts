import { checkNumber, MAX_TIMER_MS, optional } from '../base/checks';

export interface LeaseOptions {
  /**
   * How long claimed work stays with a process that has died or stalled. A live process renews its leases.
   * @default 30_000
   */
  leaseMs?: number;
  /**
   * The longest time between two queries for due work. Processes wake each other, so this is only a safety net.
   * @default 5_000, or 1_000 while they cannot
   */
  pollIntervalMs?: number;
}

export interface LeaseTimes {
  leaseMs: number;
  pollIntervalMs: number | undefined;
}

export function pollMs(given: number | undefined, isNotified: boolean): number {
  return given ?? (isNotified ? 5000 : 1000);
}

/**
 * How many documents one claim takes. A batch has to be claimed, read and renewed well within its lease, also on a slow
 * server. Otherwise processes would take the same work from each other for ever.
 */
export function maxBatchSize(leaseMs: number): number {
  return Math.max(50, Math.min(1000, Math.floor(leaseMs / 10)));
}

export function checkLeaseOptions({ leaseMs, pollIntervalMs }: LeaseOptions): LeaseTimes {
  return {
    leaseMs: optional(checkNumber, 'leaseMs', leaseMs, 50, MAX_TIMER_MS) ?? 30_000,
    pollIntervalMs: optional(checkNumber, 'pollIntervalMs', pollIntervalMs, 1, MAX_TIMER_MS),
  };
}
