import type { Db } from 'mongodb';
import { sleep } from '../base/async';

const PING_INTERVAL_MS = 50;
/** The driver's default size of a pool. */
const MAX_PINGS = 100;

/**
 * Connections tend to go silent together, and the pool hands them out one by one, each to wait out a deadline. So this
 * sends pings until one comes back: each of the others takes a silent connection out of the pool. It never rejects.
 */
export async function findLiveConnection(db: Db, signal: AbortSignal): Promise<void> {
  const answered = new AbortController();
  const stop = (): void => answered.abort();
  for (let pings = 0; pings < MAX_PINGS && !answered.signal.aborted && !signal.aborted; pings++) {
    db.command({ ping: 1 }).then(stop, stop);
    await sleep(PING_INTERVAL_MS, answered.signal);
  }
}
