// The stored form of a schedule. docs/reference/storage.md describes it.
import { BSON } from 'mongodb';
import { asWritten, type CheckedTiming } from '../calendar/timing';
import type { Trace } from '../channel/format';
import type { Claim, Leasable } from '../leases/claim';
import {
  findDamage,
  ifPresent,
  isDate,
  isNumber,
  isObject,
  isText,
  oneOf,
  type Shape,
  soundFields,
} from '../tables/damage';
import type { Table } from '../tables/table';
import type { Meta, TableSpec } from '../tables/table-setup';
import { type Codec, restorePayload } from '../payload/codec';
import type { StoredPayload } from '../payload/encode';
import type { Overlap } from '../queues/admin';
import type { JobOrder } from '../queues/types';
import type { Misfire, Schedule, ScheduleStatus } from './types';

export interface StoredSource {
  collection: string;
  id?: StoredPayload;
  query?: StoredPayload;
  perDocument?: boolean;
}

/** What the user defined. A default is left out, since each field is paid for whenever the schedule fires. */
export interface StoredDefinition {
  topic: string;
  payload: StoredPayload;
  deliverTo?: 'queues' | undefined;
  misfire?: Exclude<Misfire, 'once'> | undefined;
  source?: StoredSource | undefined;
  timing: CheckedTiming;
  /** For its jobs. */
  job?: (JobOrder & { overlap?: Overlap }) | undefined;
}

export interface ScheduleDocument extends Leasable, StoredDefinition {
  /**
   * Digests of the whole definition and of its timing, which tell what a registration changes. A one-off without `at`
   * has none: it counts from its registration, so no other is the same.
   */
  hash?: string;
  timingHash?: string;
  /** New with each timing. With an occurrence's time it makes that occurrence's key, which no other ever has. */
  series: string;
  status: ScheduleStatus;
  /** The next occurrence, and when it runs with its jitter. */
  next: Date;
  runAt: Date;
  runCount?: number;
  /** Runs left of `limit`. */
  remaining?: number | undefined;
  lastRunAt?: Date;
  error?: string;
  /** A `perDocument` occurrence that is under way, and the `_id` of the last document that it has published. */
  progress?: { run: Date; id?: unknown };
  /** Of a one-off's registration. It is no part of the definition. */
  trace?: Trace;
  /** The `hash`, or else the `series`, that `trace` came with. The first release keeps a trace when it replaces those. */
  traceOf?: string;
}

export interface SchedulesMeta extends Meta {
  /** The latest `pauseAll`, and the `resumeAll` that ended it. */
  pausedAt?: Date;
  resumedAt?: Date;
}

/** Whether `pauseAll` is in force. */
export function isAllPaused(meta: Partial<SchedulesMeta> | null): boolean {
  return meta?.pausedAt !== undefined && meta.resumedAt === undefined;
}

export type ScheduleTable = Table<ScheduleDocument>;
export type Claimed = Claim<ScheduleDocument>;

/** A schedule weighs 1 for each of these, which bounds the memory that a backlog of large ones takes. */
export const WEIGHT_BYTES = 16 * 1024;

export const DUE_INDEX = 'due';

/** The notifier's topic for schedules' due times. */
export const DUE_TOPIC = 'schedules';

export const SCHEDULES: TableSpec = {
  suffix: 'schedules',
  version: 1,
  indexes: [
    { name: DUE_INDEX, key: { status: 1, due: 1, _id: 1, weight: 1 } },
    { name: 'runAt', key: { runAt: 1, _id: 1 } },
    { name: 'topic', key: { topic: 1 } },
    { name: 'source', key: { 'source.id': 1, 'source.collection': 1 }, sparse: true },
  ],
};

/** The fields that firing reads. A claim matches only a schedule whose `status` and `due` are sound. */
export const FIRING_SHAPE: Shape = {
  v: oneOf(SCHEDULES.version),
  topic: isText,
  payload: isObject,
  timing: isObject,
  series: isText,
  next: isDate,
  runAt: isDate,
  attempts: isNumber,
  runCount: ifPresent(isNumber),
  remaining: ifPresent(isNumber),
  deliverTo: oneOf(undefined, 'queues'),
  misfire: oneOf(undefined, 'skip', 'all'),
  source: ifPresent(
    (source) =>
      isText((source as StoredSource | null)?.collection) &&
      isObject((source as StoredSource).id ?? (source as StoredSource).query),
  ),
  job: ifPresent(isObject),
  trial: ifPresent(isObject),
  progress: ifPresent((progress) => isDate((progress as ScheduleDocument['progress'])?.run)),
};

const SHAPE: Shape = { ...FIRING_SHAPE, status: oneOf('active', 'paused', 'failed'), due: isDate };

/** Says why a stored schedule cannot be fired, if it cannot. */
export function damageOf(doc: ScheduleDocument, shape = SHAPE): string | undefined {
  return findDamage(doc, shape);
}

/** A damaged one is shown as failed, so that it can be found and cancelled. */
export function toSchedule(doc: ScheduleDocument, codec: Codec): Schedule {
  const error = damageOf(doc);
  if (!error) return soundSchedule(doc, codec);
  const shown = { topic: '', timing: {}, runAt: new Date(0), ...soundFields(doc, SHAPE), status: 'failed', error };
  return soundSchedule(shown as ScheduleDocument, codec);
}

function soundSchedule(doc: ScheduleDocument, codec: Codec): Schedule {
  const { _id: key, topic, source, timing, status, runAt: nextRunAt, error } = doc;
  const { deliverTo = 'subscribers', misfire = 'once', runCount = 0 } = doc;
  const schedule: Schedule = {
    key,
    topic,
    payload: doc.payload ? codec.decode(doc.payload) : null,
    deliverTo,
    misfire,
    timezone: 'UTC',
    ...asWritten(timing),
    status,
    nextRunAt,
    lastRunAt: doc.lastRunAt ?? null,
    runCount,
  };
  if (deliverTo === 'queues') Object.assign(schedule, doc.job);
  if (doc.remaining !== undefined) schedule.remaining = doc.remaining;
  if (error !== undefined) schedule.error = error;
  if (source) {
    const { id, query, ...rest } = source;
    schedule.source = id
      ? { ...rest, id: restorePayload(id, BSON) }
      : { ...rest, query: restorePayload(query!, BSON) as Record<string, unknown> };
  }
  return schedule;
}
