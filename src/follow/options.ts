import type { Document } from 'mongodb';
import {
  checkChoice,
  checkNumber,
  checkOptions,
  checkSignal,
  checkText,
  describe,
  MAX_TIMER_MS,
  optional,
} from '../base/checks';
import { invalid } from '../base/errors';
import { withDates } from '../payload/map-instances';
import { isCursor } from './cursor';
import type { FollowOptions } from './types';

const OPTIONS = ['filter', 'projection', 'after', 'trackField', 'pollIntervalMs', 'onGap', 'signal'];

type After = 'now' | 'earliest' | { cursor: string } | { value: unknown };

export interface Settings {
  filter: Document;
  projection: Record<string, boolean>;
  after: After;
  trackField: string | undefined;
  pollIntervalMs: number;
  onGap: 'error' | 'continue';
  signal: AbortSignal | undefined;
}

/** The properties that lead from a driver's collection, or Mongoose's wrapper of one, to its database. */
interface Internals {
  collectionName?: unknown;
  conn?: unknown;
  db?: unknown;
  s?: { db?: unknown };
}

export function checkCollection(collection: unknown): { name: string; connectionDb: unknown } {
  const { collectionName, conn, db, s } = (collection ?? {}) as Internals;
  // Early releases of driver 6 have no public way from a collection to its database.
  const connectionDb = conn ?? db ?? s?.db;
  if (typeof collectionName === 'string' && connectionDb) return { name: collectionName, connectionDb };
  throw invalid(
    `The collection is ${describe(collection)}. Pass db.collection('name'), or a Mongoose Model.collection.`,
  );
}

export function checkFollowOptions(options: FollowOptions): Settings {
  checkOptions('the options of followCollection', options, OPTIONS);
  const trackField = optional(checkField, 'trackField', options.trackField);
  return {
    filter: withDates('filter', checkObject('filter', options.filter ?? {})),
    projection: checkProjection(options.projection ?? {}),
    after: checkAfter(withDates('after', options.after), trackField),
    trackField,
    pollIntervalMs: optional(checkNumber, 'pollIntervalMs', options.pollIntervalMs, 1, MAX_TIMER_MS) ?? 1000,
    onGap: checkChoice('onGap', options.onGap ?? 'error', ['error', 'continue']),
    signal: optional(checkSignal, 'signal', options.signal),
  };
}

function checkAfter(after: unknown, trackField: string | undefined): After {
  if (after == null) return 'now';
  if (after === 'earliest') return after;
  if (isCursor(after)) return { cursor: after };
  // Otherwise a damaged cursor would be taken as an _id.
  if (typeof after === 'string' && trackField === undefined) {
    throw invalid(
      `after is ${describe(after)}, which is not a cursor. Pass a document's cursor or 'earliest', or name the ` +
        'trackField that it is a value of.',
    );
  }
  if (typeof after === 'object' && !Array.isArray(after)) {
    if ('cursor' in after) throw invalid('after is a whole result. Pass its cursor.');
    if (Object.keys(after).some((key) => key.startsWith('$'))) {
      throw invalid('after is a query. Pass a value of trackField, and put conditions in filter.');
    }
    if (Number.isNaN((after as Partial<Date>).getTime?.()))
      throw invalid('after is an invalid Date. Pass a valid one.');
  } else if (!['string', 'number', 'bigint'].includes(typeof after) || Number.isNaN(after)) {
    throw invalid(`after is ${describe(after)}. Pass a cursor, 'earliest' or a value of trackField.`);
  }
  return { value: after };
}

export function checkProjection(projection: unknown): Record<string, boolean> {
  const fields = Object.entries(checkObject('projection', projection)).map(([field, kept]): [string, boolean] => {
    if (![0, 1, false, true].includes(kept as number)) {
      throw invalid(`projection.${field} is ${describe(kept)}. Use 1 to keep the field, or 0 to leave it out.`);
    }
    if (field.startsWith('_id.'))
      throw invalid(`projection names ${describe(field)}. Keep or leave out _id as a whole.`);
    return [checkField('A field of projection', field), Boolean(kept)];
  });
  if (new Set(fields.filter(([field]) => field !== '_id').map(([, kept]) => kept)).size > 1) {
    throw invalid('projection both keeps fields and leaves fields out. Do one of the two; only _id may differ.');
  }
  return Object.fromEntries(fields);
}

function checkField(name: string, value: unknown): string {
  const field = checkText(name, value);
  if (field.split('.').every((part) => /^[^$\0][^\0]*$/.test(part))) return field;
  throw invalid(`${name} is ${describe(field)}. Pass a field's name or dotted path, such as "meta.createdAt".`);
}

function checkObject(name: string, value: unknown): Document {
  if (Object.prototype.toString.call(value) === '[object Object]') return value as Document;
  throw invalid(`${name} is ${describe(value)}. Pass an object, as for collection.find().`);
}
