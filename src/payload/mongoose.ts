// A Mongoose document's toBSON() is what it stores, where a populated path is an id again.
import { types } from 'node:util';
import { isInstance } from '../base/instances';
import { hasToBson } from './kinds';

type Fields = Record<string, unknown>;

interface MongooseDocument {
  $__: object;
  _doc: Fields;
  $isSubdocument?: boolean;
  $$populatedVirtuals?: Fields;
}

/**
 * Puts the populated documents of `live` back into its `stored` form. One of `ancestors` stays an id, which ends a
 * cycle. Anything that is not Mongoose's stays as it is.
 */
export function withPopulated(stored: unknown, live: object, ancestors: readonly object[]): unknown {
  if (isDocument(live)) return mergeDocument(stored, live, ancestors);
  const { isMongooseArray, $isMongooseMap } = live as Fields;
  return isMongooseArray || $isMongooseMap ? merge(stored, live, ancestors) : stored;
}

function isDocument(value: unknown): value is MongooseDocument {
  const { $__, _doc, $__isNested } = (value ?? {}) as Fields;
  // The object of a nested path shares the `_doc` of its owner.
  return $__ != null && _doc != null && !$__isNested;
}

function isFields(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null && !isInstance(value);
}

function mergeDocument(stored: unknown, document: MongooseDocument, ancestors: readonly object[]): unknown {
  if (!isFields(stored)) return stored;
  let fields = merge(stored, document._doc, ancestors) as Fields;
  for (const [path, value] of Object.entries(document.$$populatedVirtuals ?? {})) {
    if (value !== undefined) fields = withField(fields, path.split('.'), merge(value, value, ancestors));
  }
  return fields;
}

function merge(stored: unknown, live: unknown, ancestors: readonly object[]): unknown {
  if (typeof live !== 'object' || live === null) return stored;
  if (isDocument(live)) {
    if (live.$isSubdocument) return mergeDocument(stored, live, ancestors);
    return ancestors.includes(live) ? live._doc._id : live;
  }
  if (Array.isArray(stored) && Array.isArray(live) && !hasToBson(stored)) {
    // Reading through Mongoose's proxy would run the schema's getters.
    const items = (live as { __array?: unknown[] }).__array ?? (live as unknown[]);
    return stored.map((item, index) => merge(item, items[index], ancestors));
  }
  if (types.isMap(stored) && types.isMap(live)) {
    // A map's stored form still holds its live values.
    return new Map([...stored].map(([key, value]) => [key, merge(value, value, ancestors)]));
  }
  if (!isFields(stored) || !isFields(live)) return stored;
  return Object.fromEntries(Object.entries(stored).map(([key, value]) => [key, merge(value, live[key], ancestors)]));
}

function withField(fields: unknown, [key, ...rest]: string[], value: unknown): Fields {
  const others = isFields(fields) ? fields : {};
  return { ...others, [key!]: rest.length === 0 ? value : withField(others[key!], rest, value) };
}
