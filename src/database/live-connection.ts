import type { Db } from 'mongodb';
import { sleep } from '../base/async';
import { toError } from '../base/errors';

const PING_INTERVAL_MS = 50;
/** The driver's default size of a pool. */
const MAX_PINGS = 100;
const PING_DEADLINE_MS = 2000;

/**
 * Sends pings until one is answered. Pooled connections tend to go silent together, and otherwise each would cost a
 * caller a whole deadline. A ping that times out closes its silent connection. This function never rejects.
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
