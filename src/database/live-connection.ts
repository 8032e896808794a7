import type { Db } from 'mongodb';
import { sleep } from '../base/async';
import { toError } from '../base/errors';

const PING_INTERVAL_MS = 50;
/** The driver's default size of a pool. */
const MAX_PINGS = 100;
const PING_DEADLINE_MS = 2000;

/**
 * Connections tend to go silent together, and the pool hands them out one by one, each to wait out a deadline. So this
 * sends pings until one comes back. Each of the others times out, which closes a silent connection. It never rejects.
 */
export async function findLiveConnection(db: Db, signal: AbortSignal): Promise<void> {
  const answered = new AbortController();
  const stop = (): void => answered.abort();
  for (let pings = 0; pings < MAX_PINGS && !answered.signal.aborted && !signal.aborted; pings++) {
    db.command({ ping: 1 }, { signal: AbortSignal.timeout(PING_DEADLINE_MS) }).then(stop, (error: unknown) => {
      if (toError(error).name !== 'TimeoutError') stop();
    });
    await sleep(PING_INTERVAL_MS, answered.signal);
  }
}
