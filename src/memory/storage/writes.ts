import type { BSONSerializeOptions, Document } from 'mongodb';
import { Code, codeOf } from '../../database/driver-errors';
import type { Update } from './changes';
import { checkKnown, unsupported } from './unsupported';
import type { Store } from './store';
import { received, toBytes } from './wire';

export interface WriteError {
  index: number;
  code: number;
  errmsg: string;
  keyPattern: Document;
}

/** Has the fields of the driver's results. */
export interface Written {
  insertedCount: number;
  matchedCount: number;
  modifiedCount: number;
  deletedCount: number;
  upsertedCount: number;
  upsertedIds: Record<number, unknown>;
  writeErrors: WriteError[];
}

interface Statement {
  document: Document;
  filter: Document;
  update: Update;
  upsert?: boolean;
  hint?: unknown;
}

/** Runs statements in the form that `bulkWrite` takes. A duplicate key is listed, and any other failure is thrown. */
export function write(store: Store, statements: Document[], options: BSONSerializeOptions, ordered = true): Written {
  const counts = { insertedCount: 0, matchedCount: 0, modifiedCount: 0, deletedCount: 0, upsertedCount: 0 };
  const written: Written = { ...counts, upsertedIds: {}, writeErrors: [] };
  // All is encoded first, so that a value which BSON refuses fails the command before it has any effect.
  const steps = statements.map((statement, index) => {
    const [[kind, fields]] = Object.entries(statement) as [[string, Statement]];
    checkKnown(kind, fields, ['document', 'filter', 'update', 'upsert']);
    if (kind !== 'insertOne') {
      const { filter, update } = fields;
      return change(store, kind, { ...fields, ...received({ filter, update }, options) }, index, written);
    }
    const bytes = toBytes(fields.document, options);
    return (): void => {
      store.insert(bytes);
      written.insertedCount++;
    };
  });
  for (const [index, step] of steps.entries()) {
    try {
      step();
    } catch (error) {
      if (codeOf(error) !== Code.DuplicateKey) throw error;
      const { code, errmsg, keyPattern } = error as WriteError;
      written.writeErrors.push({ index, code, errmsg, keyPattern });
      if (ordered) break;
    }
  }
  return written;
}

function change(store: Store, kind: string, statement: Statement, index: number, written: Written): () => void {
  const [, verb, number] = /^(update|delete)(One|Many)$/.exec(kind) ?? [];
  if (!verb) throw unsupported(`the statement ${kind}`);
  const search = { filter: statement.filter, hint: statement.hint, limit: number === 'One' ? 1 : undefined };
  if (verb === 'delete') {
    return () => {
      const rows = store.find(search);
      for (const row of rows) store.delete(row);
      written.deletedCount += rows.length;
    };
  }
  return () => {
    const { before, after, upserted } = store.update(search, statement.update, statement.upsert);
    written.matchedCount += before.length;
    written.modifiedCount += after.filter((row, at) => row !== before[at]).length;
    if (!upserted) return;
    written.upsertedCount++;
    written.upsertedIds[index] = upserted.doc._id;
  };
}
