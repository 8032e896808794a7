import type { IndexDescription } from 'mongodb';
import { withIndexes } from '../../leases/lazy-index';
import type { Table } from '../../leases/table';
import { has, type JobDocument } from '../job-document';

/** A job keeps its key here when it is cancelled, so one scan cannot miss it. */
const INDEX: IndexDescription = { name: 'leased', key: { queue: 1, to: 1 }, ...has('lease') };

/** Who takes up a queue's `concurrency`. */
export interface Shares {
  live: number;
  /** When the first of those runs out, unless it is renewed. */
  firstEnd: number;
  /** Jobs whose lease has run out. Their process may only have stalled, so a share passes on with its job. */
  expired: string[];
}

/** `addresses` are the values of `to` that this worker may claim. */
export async function readShares(
  jobs: Table<JobDocument>,
  queue: string,
  addresses: string[],
  now: Date,
): Promise<Shares> {
  const options = { hint: INDEX.name!, projection: { state: 1, to: 1, due: 1, heldUntil: 1 }, batchSize: 100_000 };
  const leased = await withIndexes(jobs, [INDEX], () =>
    jobs.retry((collection) => collection.find({ queue, lease: { $exists: true } }, options).toArray()),
  );
  const shares: Shares = { live: 0, firstEnd: Infinity, expired: [] };
  for (const { _id, state, to, due, heldUntil } of leased) {
    const end = state === 'running' ? due : heldUntil;
    if (end && end > now) {
      shares.live++;
      shares.firstEnd = Math.min(shares.firstEnd, end.getTime());
    } else if (state === 'running' && addresses.includes(to)) {
      shares.expired.push(_id);
    }
  }
  return shares;
}
