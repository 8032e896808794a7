import { reconnectDelayMs } from '../base/backoff';
import { isOverloaded } from './driver-errors';

const FIRST_OVERLOAD_MS = 200;
const MAX_OVERLOAD_MS = 5000;

/** The delay after this many consecutive failures. It is longer for an overloaded server, and has more jitter. */
export function retryDelayMs(error: unknown, failures: number): number {
  if (!isOverloaded(error)) return reconnectDelayMs(failures);
  return Math.min(MAX_OVERLOAD_MS, FIRST_OVERLOAD_MS * 2 ** (failures - 1)) * (1 - Math.random() / 2);
}
