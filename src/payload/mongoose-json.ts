// A Mongoose document as `instances: 'json'` sends it.
//
// Filtering what toJSON() returns would miss a secret that a transform renames, or that an alias or a virtual repeats.
// So for the length of that one call, each document is made to look as a query would have loaded it: without its
// `select: false` paths, and with its virtuals among its fields. The application's own toJSON() then has the last word.
import { types } from 'node:util';
import {
  type Fields,
  isDocument,
  isFields,
  itemsOf,
  type MongooseDocument,
  unselectedPaths,
  valueAt,
  withField,
} from './mongoose';

/** Only a virtual that makes a new document each time leads to so many. */
const MAX_DOCUMENTS = 200_000;

type Undo = (() => void)[];

/** `value` is a document, or an array, a map or a nested path of one. */
export function mongooseJson(value: object): unknown {
  if (Array.isArray(value)) return [...itemsOf(value)];
  if (types.isMap(value)) return Object.fromEntries(value as Map<string, unknown>);
  const undo: Undo = [];
  try {
    const documents = new Set<MongooseDocument>();
    // The object of a nested path shares its owner's fields and schema.
    const root = value as MongooseDocument;
    hideUnselected(root, documents, undo);
    if (!isDocument(root)) documents.delete(root);
    // A virtual may lead to further documents, which this loop then meets too.
    for (const document of documents) {
      if (documents.size > MAX_DOCUMENTS) throw new Error('its virtuals lead to new documents without end');
      addVirtuals(document, documents, undo);
    }
    if (documents.size > 1) for (const document of documents) endCycles(document, undo);
    const json = root.toJSON();
    // A toJSON() may return the document's own fields, which are about to be restored.
    return isFields(json) ? { ...json } : json;
  } finally {
    for (const step of undo.reverse()) step();
  }
}

function hideUnselected(document: MongooseDocument, seen: Set<MongooseDocument>, undo: Undo): void {
  if (seen.has(document)) return;
  seen.add(document);
  for (const path of unselectedPaths(document.$__schema)) setField(document._doc, path, undefined, undo);
  hideWithin([document._doc, document.$$populatedVirtuals], seen, undo);
}

function hideWithin(value: unknown, seen: Set<MongooseDocument>, undo: Undo, visited = new Set<unknown>()): void {
  if (typeof value !== 'object' || value === null || visited.has(value)) return;
  if (isDocument(value)) return hideUnselected(value, seen, undo);
  const isList = Array.isArray(value) || types.isMap(value);
  if (!isList && !isFields(value)) return;
  visited.add(value);
  const children = Array.isArray(value) ? itemsOf(value) : types.isMap(value) ? value.values() : Object.values(value);
  for (const child of children) hideWithin(child, seen, undo, visited);
}

function addVirtuals(document: MongooseDocument, seen: Set<MongooseDocument>, undo: Undo): void {
  for (const path of Object.keys(document.$__schema.virtuals)) {
    const value = document.get(path);
    hideWithin(value, seen, undo);
    setField(document._doc, path, value, undo);
  }
}

/** A reference back to a document that encloses it becomes its id. Mongoose would follow it for ever. */
function endCycles(document: MongooseDocument, undo: Undo): void {
  // Both toJSON() and toObject() call this.
  const convert = document.$toObject;
  let isConverting = false;
  const once = (...options: unknown[]): unknown => {
    if (isConverting) return document._doc._id;
    isConverting = true;
    try {
      return convert.apply(document, options);
    } finally {
      isConverting = false;
    }
  };
  setField(document as unknown as Fields, '$toObject', once, undo);
}

/** It goes past Mongoose's setters, so the document is not marked as modified. */
function setField(fields: Fields, path: string, value: unknown, undo: Undo): void {
  if (value === undefined && valueAt(fields, path) === undefined) return;
  const [key, ...rest] = path.split('.') as [string, ...string[]];
  const [had, old] = [Object.hasOwn(fields, key), fields[key]];
  undo.push(() => (had ? (fields[key] = old) : delete fields[key]));
  fields[key] = rest.length === 0 ? value : withField(old, rest, value);
}
