// Cancelling ends a job at once, and changes its lease so that its worker can write no more. The job keeps its group and
// its share until that worker says that the handler has stopped, or until the lease would have run out.
import type { Document } from 'mongodb';
import { Batcher } from '../../base/batcher';
import { delay, performance } from '../../base/timers';
import type { Claim } from '../../leases/claim';
import type { Table } from '../../leases/table';
import type { JobDocument } from '../job-document';

const SUFFIX = ' cancelled';
const LOOK_MS = 50;

/** How long a handler has to stop at most, before the next job of its group or its own retry may run beside it. */
export const MAX_GRACE_MS = 5000;

export const UNFINISHED = { $in: ['waiting' as const, 'running' as const] };

export function cancelling(now: Date): Document[] {
  const ifRunning = (value: unknown): Document => ({ $cond: [{ $eq: ['$state', 'running'] }, value, '$$REMOVE'] });
  const $set = {
    ...{ state: 'dead', cancelled: true, finishedAt: now, error: 'The job was cancelled.' },
    ...{ lease: ifRunning({ $concat: ['$lease', SUFFIX] }), heldUntil: ifRunning('$due'), front: ifRunning('$front') },
  };
  return [{ $set }, { $unset: ['due', 'behind', 'claims', 'trial', 'ahead'] }];
}

/** Resolves when the handler of a cancelled job has stopped, or its worker should long have said so. */
export async function vacated(jobs: Table<JobDocument>, id: string): Promise<void> {
  await jobs.ready();
  const deadline = performance.now() + 2 * MAX_GRACE_MS;
  while (performance.now() < deadline) {
    const isHeld = { _id: id, heldUntil: { $gt: new Date(jobs.database.clock.now()) } };
    if (!(await jobs.retry((collection) => collection.findOne(isHeld, { projection: { _id: 1 } })))) return;
    await delay(LOOK_MS);
  }
}

export type Held = Pick<Claim<Pick<JobDocument, '_id'>>, 'doc' | 'token'>;

export type Vacancies = Batcher<Held, Freed | undefined>;

type Freed = Pick<JobDocument, 'queue' | 'group'>;

/** Takes claims whose handlers do not run. It frees what a cancel has left held, and gives that. */
export function vacancies(jobs: Table<JobDocument>): Vacancies {
  return new Batcher<Held, Freed | undefined>(async (claims) => {
    const filter = {
      _id: { $in: claims.map(({ doc }) => doc._id) },
      lease: { $in: [...new Set(claims.map(({ token }) => token + SUFFIX))] },
    };
    const options = { hint: '_id_', projection: { lease: 1, queue: 1, group: 1 }, batchSize: claims.length + 1 };
    const found = await jobs.retry((collection) => collection.find(filter, options).toArray());
    const byLease = new Map(found.map((doc) => [doc._id + doc.lease!, doc]));
    const freed = claims.map(({ doc, token }) => byLease.get(doc._id + token + SUFFIX));
    const _id = { $in: freed.flatMap((doc) => doc?._id ?? []) };
    const $unset = { lease: true, heldUntil: true, front: true } as const;
    if (_id.$in.length > 0)
      await jobs.retry((collection) => collection.updateMany({ ...filter, _id }, { $unset }, { hint: '_id_' }));
    return freed;
  });
}
