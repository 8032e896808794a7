// BSON stores a Buffer and a Binary alike, and a bigint and a Long. A hint beside the payload says which was sent.
import type { BSON, BSONSymbol, Long } from 'mongodb';
import { type BsonValue, isBsonValue } from './bson-size';

export type Path = (string | number)[];

/** A type, then the path to the value inside the payload. */
export type TypeHint = [type: string, ...path: Path];

/** The driver's classes that decoding turns into primitives. They are passed in, so this folder loads no driver. */
export type BsonClasses = Pick<typeof BSON, 'BSONSymbol' | 'Double' | 'Int32' | 'Long'>;

// The value is a Binary if it was read from the database, and a byte array if it was only copied.
const bytesOf = (value: BsonValue | Uint8Array): Uint8Array =>
  ArrayBuffer.isView(value) ? value : value.buffer!.subarray(0, value.position);

const RESTORE = new Map<string, (stored: never, bson: BsonClasses) => unknown>([
  ['Buffer', (stored: BsonValue) => Buffer.from(bytesOf(stored))],
  ['Uint8Array', (stored: BsonValue) => new Uint8Array(bytesOf(stored))],
  ['bigint', (stored: number | Long) => BigInt(stored.toString())],
  ['Long', (stored: number | Long, bson) => (typeof stored === 'number' ? bson.Long.fromNumber(stored) : stored)],
  ['Int32', (stored: number, bson) => new bson.Int32(stored)],
  ['Double', (stored: number, bson) => new bson.Double(stored)],
  ['BSONSymbol', (stored: string | BSONSymbol, bson) => new bson.BSONSymbol(stored.valueOf())],
]);

/** The hint for one of the driver's types, if reading would turn it into a primitive. */
export function hintForBsonType(type: string): string | undefined {
  return RESTORE.has(type) ? type : undefined;
}

/** Returns `message` with the hinted values restored. It copies along each path, and leaves the original as it is. */
export function applyHints(message: unknown, hints: readonly TypeHint[], bson: BsonClasses): unknown {
  const root: Record<string | number, unknown> = { message };
  const copies = new Set<unknown>();
  for (const [type, ...path] of hints) {
    let parent = root;
    let key: string | number = 'message';
    for (const step of path) {
      let child = parent[key] as typeof root;
      if (!Object.hasOwn(child, step)) throw new Error(`a type hint names the missing field ${step}`);
      if (!copies.has(child)) {
        parent[key] = child = (Array.isArray(child) ? child.slice() : { ...child }) as typeof root;
        copies.add(child);
      }
      [parent, key] = [child, step];
    }
    parent[key] = restore(type, parent[key], bson);
  }
  return root.message;
}

function restore(type: string, stored: unknown, bson: BsonClasses): unknown {
  if (type.startsWith('RegExp/')) {
    const { pattern, source } = stored as { pattern?: string; source?: string };
    return new RegExp(pattern ?? source!, type.slice('RegExp/'.length));
  }
  const restoreType = RESTORE.get(type);
  if (!restoreType) throw new Error(`the type hint "${type}" is unknown`);
  return restoreType(stored as never, bson);
}

/** For documents of other writers, which have no hints: makes a RegExp of each pattern that JavaScript can compile. */
export function compileRegExps(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (isBsonValue(value)) {
    if (value._bsontype !== 'BSONRegExp') return value;
    try {
      return new RegExp(value.pattern!, value.options!.replace(/[^ims]/g, ''));
    } catch {
      return value;
    }
  }
  const fields = value as Record<string, unknown>;
  if (!ArrayBuffer.isView(value)) for (const key in fields) fields[key] = compileRegExps(fields[key]);
  return value;
}
