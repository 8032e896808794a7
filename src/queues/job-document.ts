// The stored form of a job. docs/reference/storage.md describes it.
import type { Occurrence, Trace } from '../channel/format';
import type { Claim, Leasable } from '../leases/claim';
import { findDamage, ifPresent, isDate, isNumber, isObject, isText, listOf, soundFields } from '../tables/damage';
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
  /** Whether it was prefetched, so that a crash may have come before its start. It goes with `claims`. */
  ahead?: true;
  cancelled?: true;
  /** For one that was cancelled as it ran: when its lease would have run out. */
  heldUntil?: Date;
  /** It was removed as it ran. What is left of it only holds its group and its share, and is shown nowhere. */
  removed?: true;
  dependsOn?: string[];
  /** While it waits for `dependsOn`, it has no `due` and no place in its group. Each wait has a new token. */
  blocked?: string;
  /** The ids of the jobs that need its result. While there are any, `expiresAt` is `NO_EXPIRY`. */
  dependents?: string[];
  /** What `expiresAt` would be without them. */
  usualExpiry?: Date;
  /** Whether it has, or has had, `dependsOn` or `dependents`. Those can be long, and this is cheap to read. */
  linked?: true;
  /** Names the latest publish that has replaced its payload. */
  replacedBy?: string;
}

/** A date and not a missing field, so that a worker which does not know of the dependents leaves it in place with `$max`. */
export const NO_EXPIRY = new Date('9999-12-31T00:00:00Z');

export type Fields<Name extends keyof JobDocument> = Pick<JobDocument, '_id' | Name>;

export type Claimed = Claim<JobDocument>;

const SHAPE = {
  v: (v: unknown) => v === 1,
  queue: isText,
  topic: isText,
  payload: isObject,
  attempts: isNumber,
  runAt: isDate,
  turn: ifPresent(isNumber),
  group: ifPresent(isText),
  priority: ifPresent(isNumber),
  trial: ifPresent(isObject),
  failures: ifPresent(listOf(isObject)),
  followUps: ifPresent(listOf(Array.isArray)),
  progress: ifPresent(isObject),
  progressCount: ifPresent(isNumber),
  schedule: ifPresent(isObject),
  trace: ifPresent(isObject),
  dependsOn: ifPresent(listOf(isText)),
};

/** Says why a stored job cannot be run, if it cannot. */
export function damageOf(doc: JobDocument): string | undefined {
  return findDamage(doc, SHAPE);
}

/** The notifier's topic for a queue's due times. */
export function dueTopic(queue: string): string {
  return `queue ${queue}`;
}

/** The notifier's topic for the ids of jobs that have changed or gone. */
export const PROGRESS_TOPIC = 'jobs';

/** The notifier's topic for the ids of jobs that were removed or cancelled, and may have been running. */
export const REMOVED_TOPIC = 'removed jobs';

export function resultOf({ result }: Pick<JobDocument, 'result'>, codec: Codec): unknown {
  return result ? codec.decode(result) : null;
}

/** A damaged job is shown too, so that it can be found and removed. A brief read has left out the payload. */
export function toRecord(stored: JobDocument, codec: Codec, now: Date): JobRecord {
  const damage = damageOf({ payload: { message: null }, ...(stored as object) } as JobDocument);
  const doc = damage ? ({ ...soundFields(stored, SHAPE), error: stored.error ?? damage } as JobDocument) : stored;
  const { _id: id, queue = '', topic = '', state, attempts = 0, createdAt, runAt = new Date(0) } = doc;
  const payload = doc.payload ? codec.decode(doc.payload) : null;
  const record: JobRecord = { id, queue, topic, payload, state, attempts, createdAt, runAt };
  const { startedAt, finishedAt, key, tid, to, parentId, error, priority, group, dependsOn } = doc;
  const optional = { startedAt, finishedAt, key, tid, to, parentId, error, priority, group, dependsOn };
  Object.assign(record, Object.fromEntries(Object.entries(optional).filter(([, value]) => value)));
  if (doc.failures) record.failures = doc.failures.map((failure) => ({ ...failure }));
  if (doc.progress) record.progress = codec.decode(doc.progress);
  if (doc.cancelled && state === 'dead') record.cancelled = true;
  if (state === 'running' && doc.due && doc.due <= now) record.stalled = true;
  if (state === 'waiting' && doc.behind !== undefined) record.behind = true;
  if (state === 'waiting' && doc.blocked) record.blocked = true;
  if (state === 'done' && doc.error === undefined) record.result = resultOf(doc, codec);
  return record;
}
