// A Mongoose document's toBSON() is what it stores, where a populated path is an id again.
import { types } from 'node:util';
import { isInstance } from '../base/instances';
import { hasToBson } from './kinds';

export type Fields = Record<string, unknown>;

export interface Schema {
  paths: Record<string, SchemaPath>;
  virtuals: Record<string, Virtual>;
  options: { toJSON?: { transform?: unknown; virtuals?: unknown } };
  methods: { toJSON?: unknown };
  base?: { options?: Schema['options'] };
}

export interface Virtual {
  applyGetters: (value: unknown, document: MongooseDocument) => unknown;
}

interface SchemaPath {
  selected?: boolean;
  options?: { transform?: unknown; type?: unknown };
}

export interface MongooseDocument {
  $__: object;
  $__schema: Schema;
  get(path: string): unknown;
  $clone(): object;
  $parent(): MongooseDocument | undefined;
  toJSON(): unknown;
  $toObject: (...options: unknown[]) => unknown;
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
  return isMongooseList(live) ? merge(stored, live, ancestors) : stored;
}

/** A document, or an array, a map or a nested path of one. */
export function isMongooseValue(value: object): boolean {
  const { $__, _doc, $__schema } = value as Fields;
  return ($__ != null && _doc != null && $__schema != null) || isMongooseList(value);
}

function isMongooseList(value: object): boolean {
  const { isMongooseArray, $isMongooseMap } = value as Fields;
  return Boolean(isMongooseArray || $isMongooseMap);
}

/** Reading through Mongoose's proxy would run the schema's getters. */
function itemsOf(array: unknown[]): unknown[] {
  return (array as { __array?: unknown[] }).__array ?? array;
}

const unselected = new WeakMap<Schema, string[]>();

/** The paths of a schema that are `select: false`. Its subdocuments have schemas of their own. */
export function unselectedPaths(schema: Schema): string[] {
  let paths = unselected.get(schema);
  if (!paths) {
    // The values of a map have the path `name.$*`.
    paths = Object.entries(schema.paths).flatMap(([path, type]) =>
      isUnselected(type) ? path.replace(/\.\$\*$/, '') : [],
    );
    unselected.set(schema, paths);
  }
  return paths;
}

/** An array is also left out if its items are. */
function isUnselected({ selected, options }: SchemaPath): boolean {
  const hasUnselectedItems = (type: unknown): boolean =>
    Array.isArray(type) && ((type[0] as Fields | undefined)?.select === false || hasUnselectedItems(type[0]));
  return selected === false || hasUnselectedItems(options?.type);
}

/** Whether toJSON() may hide stored fields. If not, we skip the call, which costs as much as the rest of a publish. */
export function hasCustomJson({ methods, options, base, paths }: Schema): boolean {
  const transform = methods.toJSON ?? options.toJSON?.transform ?? base?.options?.toJSON?.transform;
  return Boolean(transform) || Object.values(paths).some((path) => path.options?.transform);
}

/** The values in an array, a map or a plain object. */
export function childrenOf(value: object): Iterable<unknown> {
  if (Array.isArray(value)) return itemsOf(value);
  return types.isMap(value) ? value.values() : isFields(value) ? Object.values(value) : [];
}

export function isDocument(value: unknown): value is MongooseDocument {
  const { $__, _doc, $__isNested } = (value ?? {}) as Fields;
  // The object of a nested path shares the `_doc` of its owner.
  return $__ != null && _doc != null && !$__isNested;
}

export function isFields(value: unknown): value is Fields {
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
    const items = itemsOf(live);
    return stored.map((item, index) => merge(item, items[index], ancestors));
  }
  if (types.isMap(stored) && types.isMap(live)) {
    // A map's stored form still holds its live values.
    return new Map([...stored].map(([key, value]) => [key, merge(value, value, ancestors)]));
  }
  if (!isFields(stored) || !isFields(live)) return stored;
  return Object.fromEntries(Object.entries(stored).map(([key, value]) => [key, merge(value, live[key], ancestors)]));
}

export function valueAt(fields: Fields, path: string): unknown {
  return path.split('.').reduce<unknown>((value, key) => (isFields(value) ? value[key] : undefined), fields);
}

/** A copy, with the value at that path. */
export function withField(fields: unknown, [key, ...rest]: string[], value: unknown): Fields {
  const others = isFields(fields) ? fields : {};
  return { ...others, [key!]: rest.length === 0 ? value : withField(others[key!], rest, value) };
}
