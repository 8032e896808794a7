import { createHash, randomBytes } from 'node:crypto';
import { types } from 'node:util';
import {
  checkBoolean,
  checkChoice,
  checkCollectionName,
  checkName,
  checkOptions,
  describe,
  optional,
} from '../base/checks';
import { invalid } from '../base/errors';
import { needsKey } from '../calendar/cron-text';
import {
  checkTiming,
  firstRun,
  firstRunFromStart,
  identityOf,
  isRecurring,
  jittered,
  TIMING_KEYS,
} from '../calendar/timing';
import type { Clock } from '../database/clock';
import { newId } from '../tables/table';
import { bsonBytes } from '../payload/bson-size';
import type { Codec } from '../payload/codec';
import { MAX_PAYLOAD_BYTES, type StoredPayload, tooLarge, toStored } from '../payload/encode';
import { estimateMemory } from '../payload/estimate-memory';
import { checkOrder } from '../queues/options';
import { type ScheduleDocument, SCHEDULES, type StoredDefinition, WEIGHT_BYTES } from './schedule-document';
import type { ScheduleDefinition, ScheduleSource } from './types';

const JOB_KEYS = ['priority', 'group', 'overlap'] as const;
const DEFINITION_KEYS = ['topic', 'payload', 'key', 'deliverTo', 'source', 'misfire', ...JOB_KEYS, ...TIMING_KEYS];

export interface CheckedDefinition extends StoredDefinition {
  key: string | undefined;
  /** Where `startAt` lay at the call, by the caller's own clock. It is not set for one that was long past. */
  start?: 'ahead' | 'now' | undefined;
  /** Its place among the definitions of one call. */
  index?: number | undefined;
}

export function checkDefinition(
  definition: ScheduleDefinition,
  codec: Codec,
  warn?: (message: string) => void,
): CheckedDefinition {
  checkOptions('the schedule', definition, DEFINITION_KEYS);
  // An H in a cron is derived from the key, so a generated key is needed this early.
  if (definition.key == null && needsKey(definition.cron)) definition = { ...definition, key: newId() };
  const checked: CheckedDefinition = {
    key: optional(checkName, 'key', definition.key),
    topic: checkName('topic', definition.topic),
    timing: checkTiming(definition, warn),
    payload: toStored(codec.encode(definition.payload)),
    deliverTo: checkUnlessDefault('deliverTo', definition.deliverTo, 'subscribers', ['queues']),
    misfire: checkUnlessDefault('misfire', definition.misfire, 'once', ['skip', 'all']),
    source: definition.source == null ? undefined : checkSource(definition.source, codec),
    job: checkJobFields(definition),
  };
  if (checked.source && bsonBytes(checked.payload) + bsonBytes(checked.source) > MAX_PAYLOAD_BYTES)
    throw tooLarge('payload, with the source,', '15 MiB');
  return checked;
}

function checkJobFields(definition: ScheduleDefinition): StoredDefinition['job'] {
  const given = JOB_KEYS.find((key) => definition[key] != null);
  if (!given) return undefined;
  if (definition.deliverTo !== 'queues')
    throw invalid(
      `${given} applies to jobs, but this schedule publishes to subscribers. Add deliverTo: 'queues', or leave ${given} out.`,
    );
  const overlap = checkUnlessDefault('overlap', definition.overlap, 'allow', ['skip', 'queue', 'replace']);
  const fields = Object.entries({ ...checkOrder(definition), overlap }).filter(([, value]) => value !== undefined);
  return fields.length === 0 ? undefined : Object.fromEntries(fields);
}

function checkUnlessDefault<T extends string>(name: string, value: unknown, usual: string, others: T[]): T | undefined {
  const choice = checkChoice(name, value ?? usual, [usual, ...others]);
  return others.find((other) => other === choice);
}

/**
 * The schedule as it is stored if its key is new. One whose `endAt` has passed has no first run, and can only be
 * registered again while it is `stored` with its last runs overdue.
 */
export function newDocument(
  { key = newId(), topic, timing, payload, deliverTo, misfire, source, job, start }: CheckedDefinition,
  clock: Clock,
  stored?: ScheduleDocument | null,
): ScheduleDocument {
  const content = { topic, payload, deliverTo, misfire, source, job };
  const recurring = isRecurring(timing);
  let next = recurring
    ? (start ? firstRunFromStart : firstRun)(timing, clock.now())
    : (timing.at?.getTime() ?? clock.after(timing.delayMs ?? 0));
  let series = newSeries();
  const timingHash = recurring || timing.at ? timingHashOf(timing) : undefined;
  if (next === Infinity) {
    if (!stored || stored.timingHash !== timingHash) {
      throw invalid('The schedule would never run: endAt is before its first run. Move endAt, or leave it out.');
    }
    [next, series] = [stored.next.getTime(), stored.series];
  }
  const runAt = new Date(jittered(timing, key, next));
  const weight = Math.ceil(Math.max(bsonBytes(content), estimateMemory(content)) / WEIGHT_BYTES);
  const doc: ScheduleDocument = {
    _id: key,
    v: SCHEDULES.version,
    ...content,
    timing,
    series,
    status: 'active',
    next: new Date(next),
    runAt,
    due: runAt,
    attempts: 0,
    remaining: timing.limit,
  };
  if (weight > 1) doc.weight = weight;
  return timingHash === undefined ? doc : Object.assign(doc, { hash: hashOf(doc, timingHash), timingHash });
}

/** Equal for equal definitions. For all but a `delayMs`, it is the stored `hash`. */
export function hashOf(
  { topic, timing, payload, deliverTo, misfire, source, job }: StoredDefinition,
  timingHash = timingHashOf(timing),
): string {
  // The order of these fields is part of the stored `hash`.
  return digest([timingHash, { topic, payload, deliverTo, misfire, source, job }]);
}

export function timingHashOf(timing: StoredDefinition['timing']): string {
  return digest(timing.delayMs ?? identityOf(timing));
}

const SERIES_PREFIX = randomBytes(9).toString('base64url');
let seriesCount = 0;

/** Schedules that were made together tend to fire together. A count keeps their messages' keys together in the index. */
function newSeries(): string {
  return SERIES_PREFIX + (seriesCount++).toString(36);
}

function digest(value: unknown): string {
  return createHash('sha256')
    .update(JSON.stringify(forJson(value)))
    .digest('base64url')
    .slice(0, 16);
}

/** JSON has no bigint, shows a RegExp as `{}`, and spells out a Buffer byte by byte. */
function forJson(value: unknown): unknown {
  if (typeof value === 'bigint' || types.isRegExp(value)) return String(value);
  if (types.isUint8Array(value)) return createHash('sha256').update(value).digest('base64url');
  if (Array.isArray(value)) return value.map(forJson);
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, each]) => [key, forJson(each)]));
}

function checkSource(source: ScheduleSource, codec: Codec): StoredDefinition['source'] {
  checkOptions('source', source, ['collection', 'id', 'query', 'perDocument']);
  const { id, query } = source;
  if ((id == null) === (query == null))
    throw invalid('source needs either id or query. For every document, pass query: {}.');
  if (query != null && !isPlainObject(query))
    throw invalid(`source.query is ${describe(query)}. Pass a MongoDB filter.`);
  const perDocument = optional(checkBoolean, 'source.perDocument', source.perDocument);
  return {
    collection: checkCollectionName('source.collection', source.collection),
    ...(id == null ? { query: toStored(codec.encodeQuery(query, 'source.query')) } : { id: checkSourceId(id, codec) }),
    ...(perDocument !== undefined && { perDocument }),
  };
}

export function checkSourceId(id: unknown, codec: Codec): StoredPayload {
  if (id == null || (isPlainObject(id) && Object.keys(id).some((key) => key.startsWith('$')))) {
    throw invalid(`source.id is ${id == null ? String(id) : 'a query'}. Pass a document's _id, or use source.query.`);
  }
  return toStored(codec.encodeQuery(id, 'source.id'));
}

function isPlainObject(value: unknown): value is object {
  return Object.prototype.toString.call(value) === '[object Object]' && !('_bsontype' in (value as object));
}
