// Under `instances: 'fields'`, warns once per class when a payload includes fields that the class would hide.
import { types } from 'node:util';
import { jsonOf } from './kinds';
import { missingPaths } from './missing-paths';
import {
  childrenOf,
  type Fields,
  hasCustomJson,
  isDocument,
  isFields,
  isMongooseValue,
  type MongooseDocument,
  unselectedPaths,
  valueAt,
} from './mongoose';

const MAX_NAMED = 10;
const MAX_DEPTH = 20;
/** Any other key is likely to be data, such as an address. */
const FIELD_NAME = /^[a-z_$][\w$]{0,39}$/i;

export interface WarningTarget {
  warn: (message: string) => void;
  /** The classes and schemas that have had their warning. */
  warnedOf?: WeakSet<object>;
}

/** `sent` are the fields that go out. `json` is the `toJSON()` of an instance that is not Mongoose's. */
export function warnOfHiddenFields(instance: object, sent: unknown, json: unknown, destination: WarningTarget): void {
  if (Array.isArray(instance) || types.isMap(instance)) {
    // The subdocuments of a Mongoose array or map, which is sent without its owner.
    for (const item of subdocumentsIn(instance)) warnOfHiddenFields(item, item._doc, undefined, destination);
    return;
  }
  const document = isMongooseValue(instance) ? (instance as MongooseDocument) : undefined;
  const kind = document?.$__schema ?? (Object.getPrototypeOf(instance) as object | null);
  if (!kind || !isFields(sent) || destination.warnedOf?.has(kind)) return;

  const hidden = new Set(document ? unselectedIn(document, sent) : []);
  for (const path of missingPaths(sent, document ? customJsonOf(document) : (json ?? jsonOf(instance)))) {
    hidden.add(path.map((key) => (FIELD_NAME.test(key) ? key : '*')).join('.'));
  }
  if (hidden.size === 0) return;

  (destination.warnedOf ??= new WeakSet()).add(kind);
  const { modelName, name = 'a class' } = (instance.constructor ?? {}) as { modelName?: string; name?: string };
  const names = [...hidden].slice(0, MAX_NAMED).join(', ') + (hidden.size > MAX_NAMED ? ' and more' : '');
  destination.warn(
    `An instance of ${modelName ?? name} was sent with fields that ${document ? 'select: false or ' : ''}its toJSON() hides: ` +
      `${names}. Subscribers and workers get them. To leave them out, give MongodbPubSub instances: 'json'.`,
  );
}

function* unselectedIn(document: MongooseDocument, sent: Fields): Generator<string> {
  // The object of a nested path has its owner's schema and fields.
  const nestedPath = isDocument(document) ? undefined : ((document as Fields).$__ as { nestedPath: string }).nestedPath;
  const prefix = nestedPath ? `${nestedPath}.` : '';
  for (const path of unselectedPaths(document.$__schema)) {
    if (path.startsWith(prefix) && valueAt(sent, path.slice(prefix.length)) != null) yield path;
  }
  for (const child of subdocumentsIn(nestedPath ? valueAt(document._doc, nestedPath) : document._doc)) {
    const base = (child as { $basePath?: string }).$basePath;
    for (const path of unselectedIn(child, child._doc)) yield base ? `${base}.${path}` : path;
  }
}

/** Calls toJSON() on a copy, because it may change its document. */
function customJsonOf(document: MongooseDocument): unknown {
  const isCustom = ({ $__schema, _doc }: MongooseDocument): boolean =>
    hasCustomJson($__schema) || [...subdocumentsIn(_doc)].some(isCustom);
  try {
    return isDocument(document) && isCustom(document) ? jsonOf(document.$clone()) : undefined;
  } catch {
    return undefined;
  }
}

/** Skips populated documents. Each is checked as its own model when the payload walk reaches it. */
function* subdocumentsIn(value: unknown, depth = 0): Generator<MongooseDocument> {
  if (typeof value !== 'object' || value === null || depth > MAX_DEPTH) return;
  if (!isDocument(value)) for (const child of childrenOf(value)) yield* subdocumentsIn(child, depth + 1);
  else if (value.$isSubdocument) yield value;
}
