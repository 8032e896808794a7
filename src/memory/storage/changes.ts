// Updates and projections. Both make a new document and leave the stored one as it is.
import { compare, isObject } from 'mingo/util';
import { BSON, type Document } from 'mongodb';
import { atTime, runPipeline } from './language';
import { unsupported } from './unsupported';

export type Update = Document | Document[];

/** Returns a field's new value, or `undefined` to remove the field. */
type Operator = (old: unknown, operand: unknown, terms: { now: number; isInsert: boolean }) => unknown;

/** We do not use mingo's update operators. They lack upserts and our clock, and they change documents in place. */
const OPERATORS: Record<string, Operator> = {
  $set: (_, value) => value,
  $setOnInsert: (old, value, { isInsert }) => (isInsert ? value : old),
  $unset: () => undefined,
  $inc: (old = 0, step) => (old as number) + (step as number),
  $max: (old, value) => (old === undefined || compare(value, old) > 0 ? value : old),
  $currentDate: (_, __, { now }) => new Date(now),
};

export function updated(doc: Document, update: Update, now: number, isInsert = false): Document {
  if (Array.isArray(update)) return runPipeline(atTime(update as Document[], now), [{ ...doc }])[0]!;
  const result = { ...doc };
  for (const [name, fields] of Object.entries(update)) {
    const operator = OPERATORS[name];
    if (!operator) throw unsupported(`the update operator ${name}`);
    for (const [field, operand] of Object.entries(fields as Document)) {
      const value = operator(result[topLevel(field)], operand, { now, isInsert });
      if (value === undefined) delete result[field];
      else result[field] = value;
    }
  }
  return result;
}

/** The document that an upsert starts from: the fields that its filter sets to one value. */
export function seedOf(filter: Document): Document {
  return Object.fromEntries(Object.entries(filter).filter(([field, value]) => field[0] !== '$' && isFixed(value)));
}

export function isFixed(condition: unknown): boolean {
  return condition !== undefined && !(isObject(condition) && Object.keys(condition)[0]?.startsWith('$'));
}

export function projected(doc: Document, projection: Document): Document {
  const fields = Object.entries(projection) as [string, unknown][];
  const keepsRest = fields.every(([, wanted]) => !wanted);
  const result: Document = keepsRest ? { ...doc } : { _id: doc._id as unknown };
  for (const [field, wanted] of fields) {
    if (!wanted) delete result[topLevel(field)];
    else if ((wanted as Document).$bsonSize === '$$ROOT') result[field] = BSON.calculateObjectSize(doc);
    else if (wanted !== 1 && wanted !== true) throw unsupported(`a computed projection of ${field}`);
    else if (topLevel(field) in doc) result[field] = doc[field] as unknown;
  }
  return result;
}

function topLevel(field: string): string {
  if (field.includes('.')) throw unsupported(`updates or projections of a path, such as ${field}`);
  return field;
}
