// The stored form of a job. docs/storage.md describes it.
import type { Occurrence } from '../channel/format';
import type { Leasable } from '../leases/claim';
import type { TableSpec } from '../leases/table';
import type { Codec } from '../payload/codec';
import type { StoredPayload } from '../payload/encode';
import type { JobRecord, JobState } from './types';

export const JOB_STATES = ['waiting', 'running', 'done', 'dead'] as const;

export interface JobDocument extends Leasable {
  queue: string;
  topic: string;
  /** An instance's name, or '' for any. */
  to: string;
  payload: StoredPayload;
  state: JobState;
  createdAt: Date;
  runAt: Date;
  key?: string | undefined;
  tid?: string | undefined;
  parentId?: string | undefined;
  schedule?: Occurrence | undefined;
  startedAt?: Date;
  finishedAt?: Date;
  expiresAt?: Date;
  result?: StoredPayload;
  error?: string;
  /** How many follow-ups earlier attempts published on each topic. Those may have expired since. */
  followUps?: [topic: string, count: number][];
}

const has = (field: string): { partialFilterExpression: object } => ({
  partialFilterExpression: { [field]: { $exists: true } },
});

export const DUE_INDEX = 'due';

export const JOBS: TableSpec = {
  suffix: 'jobs',
  version: 1,
  indexes: [
    // Finished jobs have no `due`, so they cost a claim nothing.
    { name: DUE_INDEX, key: { queue: 1, to: 1, due: 1, _id: 1 }, ...has('due') },
    { name: 'key', key: { key: 1, queue: 1 }, unique: true, ...has('key') },
    { name: 'expiry', key: { expiresAt: 1 }, expireAfterSeconds: 0, ...has('expiresAt') },
    { name: 'queue', key: { queue: 1, _id: 1 } },
    { name: 'topic', key: { topic: 1, _id: 1 } },
    { name: 'state', key: { state: 1, _id: 1 } },
    { name: 'tid', key: { tid: 1, _id: 1 }, ...has('tid') },
    { name: 'parent', key: { parentId: 1, _id: 1 }, ...has('parentId') },
  ],
};

/** The signals' topic for a queue's due times. */
export function dueTopic(queue: string): string {
  return `queue ${queue}`;
}

/** The signals' topic for the ids of jobs that have started, ended or gone. */
export const PROGRESS_TOPIC = 'jobs';

/** The signals' topic for the ids of jobs that were removed, and may have been running. */
export const REMOVED_TOPIC = 'removed jobs';

export function resultOf({ result }: Pick<JobDocument, 'result'>, codec: Codec): unknown {
  return result ? codec.decode(result) : null;
}

export function toRecord(doc: JobDocument, codec: Codec): JobRecord {
  const { _id: id, queue, topic, state, attempts, createdAt, runAt } = doc;
  const record: JobRecord = { id, queue, topic, payload: codec.decode(doc.payload), state, attempts, createdAt, runAt };
  for (const field of ['startedAt', 'finishedAt', 'key', 'tid', 'to', 'parentId', 'error'] as const) {
    if (doc[field]) Object.assign(record, { [field]: doc[field] });
  }
  if (state === 'done' && doc.error === undefined) record.result = resultOf(doc, codec);
  return record;
}
