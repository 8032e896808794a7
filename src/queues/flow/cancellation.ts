// Cancelling ends a job at once, and changes its lease so that its worker can write no more. The job keeps its group and
// its share until that worker says that the handler has stopped, or until the lease would have run out.
import type { Document } from 'mongodb';
import { Batcher } from '../../base/batcher';
import type { Claim } from '../../leases/claim';
import type { Table } from '../../leases/table';
import type { JobDocument } from '../job-document';

const SUFFIX = ' cancelled';

export const UNFINISHED = { $in: ['waiting' as const, 'running' as const] };

export function cancelling(now: Date): Document[] {
  const ifRunning = (value: unknown): Document => ({ $cond: [{ $eq: ['$state', 'running'] }, value, '$$REMOVE'] });
  const $set = {
    ...{ state: 'dead', cancelled: true, finishedAt: now, error: 'The job was cancelled.' },
    ...{ lease: ifRunning({ $concat: ['$lease', SUFFIX] }), heldUntil: ifRunning('$due'), front: ifRunning('$front') },
  };
  return [{ $set }, { $unset: ['due', 'behind', 'claims', 'trial'] }];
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
