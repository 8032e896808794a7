import { checkNumber, MAX_TIMER_MS, optional } from '../base/checks';

export interface LeaseOptions {
  /**
   * How long claimed work stays with a process that has died or stalled. A live process renews its leases.
   * @default 30_000
   */
  leaseMs?: number;
  /**
   * The longest time between two looks for due work. Processes wake each other, so this is only a safety net.
   * @default 5_000, or 1_000 while they cannot
   */
  pollIntervalMs?: number;
}

export interface LeaseTimes {
  leaseMs: number;
  pollIntervalMs: number | undefined;
}

export function pollMs(given: number | undefined, signalsAreHeard: boolean): number {
  return given ?? (signalsAreHeard ? 5000 : 1000);
}

export function checkLeaseOptions({ leaseMs, pollIntervalMs }: LeaseOptions): LeaseTimes {
  return {
    leaseMs: optional(checkNumber, 'leaseMs', leaseMs, 50, MAX_TIMER_MS) ?? 30_000,
    pollIntervalMs: optional(checkNumber, 'pollIntervalMs', pollIntervalMs, 1, MAX_TIMER_MS),
  };
}
