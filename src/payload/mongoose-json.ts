// Mongoose documents as `instances: 'json'` sends them.
//
// Filtering what toJSON() returns would miss a secret that a transform renames, or that an alias or a virtual repeats.
// So for the length of that one call, each document is made to look as a query would have loaded it: without its
// `select: false` paths, and with its virtuals among its fields. The application's own toJSON() then has the last word.
import { types } from 'node:util';
import { ignore } from '../base/async';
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
  type Virtual,
  withField,
} from './mongoose';

/** Only a virtual that creates a new document at each read reaches this limit. */
const MAX_DOCUMENTS = 200_000;
/** A document's other own properties are the application's. A virtual's setter may keep a password in one. */
const MONGOOSE_PROPERTY = /^(\$|__|_doc$)/;

/** The `toJSON()` of a Mongoose document or nested path, or of any instance that holds documents. */
export function jsonWithoutSecrets(instance: { toJSON(): unknown }): unknown {
  const masking = new Masking();
  try {
    if (isMongooseValue(instance)) masking.addRoot(instance as MongooseDocument);
    else masking.addWithin({ ...instance });
    masking.showVirtuals();
    const json = instance.toJSON();
    // It may be the document's own fields, which are about to be restored.
    return isFields(json) ? { ...json } : json;
  } finally {
    masking.undo();
  }
}

/** Changes documents temporarily. It bypasses Mongoose's setters, so that nothing is marked as modified. */
class Masking {
  readonly #documents = new Set<MongooseDocument>();
  readonly #visited = new Set<object>();
  readonly #virtuals = new Map<MongooseDocument, Map<string, unknown>>();
  readonly #undo: (() => void)[] = [];

  addRoot(root: MongooseDocument): void {
    // The object of a nested path shares its owner's fields and schema, and has no virtuals of its own.
    this.#hide(root);
    const fields = root._doc;
    this.addWithin(isDocument(root) ? root : fields);
    // A subdocument's virtuals can read its parents.
    for (let child = root; child.$isSubdocument && child.$parent();) this.#hide((child = child.$parent()!));
  }

  addWithin(value: unknown): void {
    if (typeof value !== 'object' || value === null || this.#visited.has(value)) return;
    this.#visited.add(value);
    if (!isDocument(value)) {
      for (const child of childrenOf(value)) this.addWithin(child);
      return;
    }
    if (this.#documents.add(value).size > MAX_DOCUMENTS) throw new Error('its virtuals make documents without end');
    this.#hide(value);
    this.#endCycles(value);
    this.addWithin([value._doc, value.$$populatedVirtuals]);
  }

  /** A virtual may return further documents. They are added to the set, so this loop visits them too. */
  showVirtuals(): void {
    for (const document of this.#documents) {
      const values = this.#virtualsOf(document);
      this.addWithin(values);
      this.#virtuals.set(document, values);
      for (const [path, value] of values) {
        this.#set(document._doc, path, value);
        if (typeof value === 'object') this.#pin(document.$__schema.virtuals[path]!, path);
      }
    }
  }

  undo(): void {
    for (const step of this.#undo.reverse()) step();
  }

  #hide(document: MongooseDocument): void {
    for (const path of unselectedPaths(document.$__schema)) this.#set(document._doc, path, undefined);
    if (!isDocument(document)) return;
    for (const [key, value] of Object.entries(document)) {
      if (!MONGOOSE_PROPERTY.test(key) && typeof value !== 'function') this.#set(document, key, undefined);
    }
  }

  /** Leaves out a virtual that fails, and one that reads a field which the application's toJSON() hides. */
  #virtualsOf(document: MongooseDocument): Map<string, unknown> {
    const { $__schema: schema, _doc: fields, $$populatedVirtuals: populated = {} } = document;
    const wanted = Object.keys(schema.virtuals).filter(
      (path) => schema.options.toJSON?.virtuals !== false || path === 'id' || path in populated,
    );
    const mayHide = hasCustomJson(schema) && wanted.some((path) => path !== 'id');
    const hidden = new Set<unknown>(mayHide ? [...missingPaths(fields, document.toJSON())].map(([key]) => key) : []);
    let readsHidden: boolean;
    const get = (target: Fields, key: string): unknown => {
      readsHidden ||= hidden.has(key);
      return target[key];
    };
    const values = new Map<string, unknown>();
    document._doc = new Proxy(fields, { get });
    for (const path of wanted) {
      readsHidden = false;
      const value = readVirtual(document, path);
      if (value !== undefined && (!readsHidden || path === 'id')) values.set(path, value);
    }
    document._doc = fields;
    return values;
  }

  /** Where the schema asks for virtuals, Mongoose reads them again, and a getter may make a new document each time. */
  #pin(virtual: Virtual, path: string): void {
    if (Object.hasOwn(virtual, 'applyGetters')) return;
    const { applyGetters } = virtual;
    this.#set(
      virtual,
      'applyGetters',
      (value: unknown, document: MongooseDocument) =>
        this.#virtuals.get(document)?.get(path) ?? applyGetters.call(virtual, value, document),
    );
  }

  /** A reference back to a document that encloses it becomes its id. Mongoose would follow it for ever. */
  #endCycles(document: MongooseDocument): void {
    // Both toJSON() and toObject() call this.
    const convert = document.$toObject;
    let isConverting = false;
    this.#set(document, '$toObject', (...options: unknown[]): unknown => {
      if (isConverting) return document._doc._id;
      isConverting = true;
      try {
        return convert.apply(document, options);
      } finally {
        isConverting = false;
      }
    });
  }

  #set(owner: object, path: string, value: unknown): void {
    const fields = owner as Fields;
    const [key, ...rest] = path.split('.') as [string, ...string[]];
    const [had, old] = [Object.hasOwn(fields, key), fields[key]];
    if (value === undefined && valueAt({ [key]: old }, path) === undefined) return;
    this.#undo.push(() => (had ? (fields[key] = old) : delete fields[key]));
    fields[key] = rest.length === 0 ? value : withField(old, rest, value);
  }
}

/** Returns `undefined` for an async getter, and for one that throws because its fields were not loaded. */
function readVirtual(document: MongooseDocument, path: string): unknown {
  try {
    const value = document.get(path) as Partial<Promise<unknown>> | undefined;
    if (typeof value?.then !== 'function') return value;
    if (types.isPromise(value)) value.catch(ignore);
  } catch {
    // Treat it as having no value.
  }
  return undefined;
}
