// The stored form of a job. docs/storage.md describes it.
import type { Occurrence, Trace } from '../channel/format';
import type { Claim, Leasable } from '../leases/claim';
import type { TableSpec } from '../leases/table';
import type { Codec } from '../payload/codec';
import type { StoredPayload } from '../payload/encode';
import type { FailedAttempt, JobRecord, JobState } from './types';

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
  trace?: Trace;
  startedAt?: Date;
  finishedAt?: Date;
  expiresAt?: Date;
  result?: StoredPayload;
  error?: string;
  /** How many follow-ups earlier attempts published on each topic. Those may have expired since. */
  followUps?: [topic: string, count: number][];
  failures?: FailedAttempt[];
  progress?: StoredPayload;
  progressCount?: number;
  /** Left out if it is 0. */
  priority?: number | undefined;
  group?: string | undefined;
  /** Its place in its group: when it falls due, with a fraction that orders one instance's calls. */
  turn?: number;
  /** Until it ends, a job of a group is either in front, or `behind` with a copy of `turn` and no `due`. */
  front?: true;
  behind?: number;
  /** Whether it was claimed ahead, so that a crash may have come before its start. It goes with `claims`. */
  ahead?: true;
  cancelled?: true;
  /** For one that was cancelled as it ran: when its lease would have run out. */
  heldUntil?: Date;
}

export type Claimed = Claim<JobDocument>;

export const has = (field: string): { partialFilterExpression: object } => ({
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
  ],
};

/** The signals' topic for a queue's due times. */
export function dueTopic(queue: string): string {
  return `queue ${queue}`;
}

/** The signals' topic for the ids of jobs that have changed or gone. */
export const PROGRESS_TOPIC = 'jobs';

/** The signals' topic for the ids of jobs that were removed or cancelled, and may have been running. */
export const REMOVED_TOPIC = 'removed jobs';

export function resultOf({ result }: Pick<JobDocument, 'result'>, codec: Codec): unknown {
  return result ? codec.decode(result) : null;
}

export function toRecord(doc: JobDocument, codec: Codec): JobRecord {
  const { _id: id, queue, topic, state, attempts, createdAt, runAt } = doc;
  // A brief read leaves it out, and the serializer must not be handed a stand-in.
  const payload = doc.payload ? codec.decode(doc.payload) : null;
  const record: JobRecord = { id, queue, topic, payload, state, attempts, createdAt, runAt };
  for (const field of [
    'startedAt',
    'finishedAt',
    'key',
    'tid',
    'to',
    'parentId',
    'error',
    'priority',
    'group',
  ] as const) {
    if (doc[field]) Object.assign(record, { [field]: doc[field] });
  }
  if (doc.failures) record.failures = doc.failures.map((failure) => ({ ...failure }));
  if (doc.progress) record.progress = codec.decode(doc.progress);
  if (doc.cancelled && state === 'dead') record.cancelled = true;
  if (state === 'done' && doc.error === undefined) record.result = resultOf(doc, codec);
  return record;
}
