// Under `instances: 'fields'`, tells the application once when it sends what its own class would have hidden.
import { types } from 'node:util';
import { jsonOf } from './kinds';
import {
  type Fields,
  isDocument,
  isFields,
  isMongooseValue,
  itemsOf,
  type MongooseDocument,
  type Schema,
  unselectedPaths,
  valueAt,
} from './mongoose';
import type { Destination } from './walk';

const MAX_NAMED = 10;
const MAX_DEPTH = 20;
/** Many a transform drops these for tidiness. */
const NO_SECRETS = new Set(['_id', '__v']);

/** By destination, the classes and schemas that it has been warned of. */
const warned = new WeakMap<Destination, WeakSet<object>>();

/** `sent` are the fields that go out. `json` is the instance's `toJSON()`, if that has been called already. */
export function warnOfHiddenFields(instance: object, sent: unknown, json: unknown, destination: Destination): void {
  if (Array.isArray(instance) || types.isMap(instance)) {
    // The subdocuments of a Mongoose array or map, which is sent without its owner.
    for (const item of subdocumentsIn(instance)) warnOfHiddenFields(item, item._doc, undefined, destination);
    return;
  }
  const schema = isMongooseValue(instance) ? (instance as MongooseDocument).$__schema : undefined;
  const kind = schema ?? (Object.getPrototypeOf(instance) as object | null);
  if (!kind || !isFields(sent) || warned.get(destination)?.has(kind)) return;

  const hidden = new Set(schema ? unselectedIn(instance as MongooseDocument, sent) : []);
  if (!schema || changesJson(schema)) addMissing(sent, json ?? jsonOf(instance), '', hidden);
  if (hidden.size === 0) return;

  warned.set(destination, (warned.get(destination) ?? new WeakSet()).add(kind));
  const { modelName, name } = instance.constructor as { modelName?: string; name: string };
  const names = [...hidden].slice(0, MAX_NAMED).join(', ') + (hidden.size > MAX_NAMED ? ' and more' : '');
  destination.warn(
    `An instance of ${modelName ?? name} was sent with fields that ${schema ? 'select: false or ' : ''}its toJSON() hides: ` +
      `${names}. Subscribers and workers get them. To leave them out, give MongodbPubSub instances: 'json'.`,
  );
}

function* unselectedIn(document: MongooseDocument, sent: Fields): Generator<string> {
  // The object of a nested path has its owner's schema.
  const { nestedPath } = document.$__ as { nestedPath?: string };
  const prefix = isDocument(document as unknown) ? '' : `${nestedPath}.`;
  for (const path of unselectedPaths(document.$__schema)) {
    if (path.startsWith(prefix) && valueAt(sent, path.slice(prefix.length)) != null) yield path;
  }
  for (const child of subdocumentsIn(prefix ? valueAt(document._doc, nestedPath!) : document._doc)) {
    const base = (child as { $basePath?: string }).$basePath;
    for (const path of unselectedIn(child, child._doc)) yield base ? `${base}.${path}` : path;
  }
}

/** A populated document is none. It is checked as its own model when its turn comes. */
function* subdocumentsIn(value: unknown, depth = 0): Generator<MongooseDocument> {
  if (typeof value !== 'object' || value === null || depth > MAX_DEPTH) return;
  if (isDocument(value)) {
    if (value.$isSubdocument) yield value;
    return;
  }
  const children = Array.isArray(value)
    ? itemsOf(value)
    : types.isMap(value)
      ? value.values()
      : isFields(value)
        ? Object.values(value)
        : [];
  for (const child of children) yield* subdocumentsIn(child, depth + 1);
}

/** Whether toJSON() can differ from the stored fields. It costs as much as the rest of a publish, so most are spared it. */
function changesJson(schema: Schema, seen = new Set<Schema>()): boolean {
  if (seen.has(schema)) return false;
  seen.add(schema);
  return Boolean(
    schema.methods.toJSON ??
    schema.options.toJSON?.transform ??
    schema.base?.options?.toJSON?.transform ??
    (Object.values(schema.paths).some(({ options }) => options?.transform) ||
      schema.childSchemas.some((child) => changesJson(child.schema, seen))),
  );
}

/** Adds the paths that have a value in `sent` and none in `shown`. */
function addMissing(sent: unknown, shown: unknown, path: string, missing: Set<string>, depth = 0): void {
  if (typeof shown !== 'object' || shown === null || depth > MAX_DEPTH) return;
  if (Array.isArray(sent) && Array.isArray(shown)) {
    sent.forEach((item, index) => addMissing(item, shown[index], path, missing, depth + 1));
  } else if (isFields(sent)) {
    for (const [key, value] of Object.entries(sent)) {
      if (value == null || NO_SECRETS.has(key)) continue;
      const counterpart = (shown as Fields)[key];
      if (counterpart === undefined) missing.add(path + key);
      else addMissing(value, counterpart, `${path}${key}.`, missing, depth + 1);
    }
  }
}
