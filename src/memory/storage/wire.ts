// Whatever goes in or out is turned into BSON and back, so values change as they do on their way through a server.
import { BSON, type BSONSerializeOptions, type Document } from 'mongodb';

const NOT_PLAIN = Symbol();
const MAX_PLAIN_DEPTH = 8;
/** BSON gives a meaning to `$ref`, `_bsontype` and `__proto__`, and changes or refuses some characters. */
const PLAIN_NAME = /^(_id|(?!\$ref$)[a-z$][\w.]*)$/i;

export function toBytes(value: Document, { ignoreUndefined = false }: BSONSerializeOptions = {}): Uint8Array {
  return BSON.serialize(value, { ignoreUndefined });
}

/** Decodes a document into the form that filters are matched against. */
export function fromBytes(bytes: Uint8Array): Document {
  return BSON.deserialize(bytes, { bsonRegExp: true, validation: { utf8: false } });
}

/** Concatenates the fields of two BSON documents. Each begins with its length and ends with a zero byte. */
export function joined(first: Uint8Array, second: Uint8Array): Uint8Array {
  const bytes = Buffer.concat([first.subarray(0, -1), second.subarray(4)]);
  bytes.writeInt32LE(bytes.length);
  return bytes;
}

export function received<T>(value: T, options: BSONSerializeOptions): T {
  const copy = plainCopy(value, options, 0);
  return (copy === NOT_PLAIN ? fromBytes(toBytes({ value }, options)).value : copy) as T;
}

/** Most filters and updates hold only values that BSON does not change. Copying those is much faster than encoding. */
function plainCopy(value: unknown, options: BSONSerializeOptions, depth: number): unknown {
  if (value === null || typeof value === 'number' || typeof value === 'boolean') return value;
  if (typeof value === 'string') return value.isWellFormed() ? value : NOT_PLAIN;
  if (typeof value !== 'object' || depth > MAX_PLAIN_DEPTH) return NOT_PLAIN;
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? NOT_PLAIN : new Date(value);
  if (Array.isArray(value)) {
    const copy = Array.from(value, (each) => plainCopy(each, options, depth + 1));
    return copy.includes(NOT_PLAIN) ? NOT_PLAIN : copy;
  }
  if (Object.getPrototypeOf(value) !== Object.prototype) return NOT_PLAIN;
  const copy: Document = {};
  for (const name of Object.keys(value)) {
    const field: unknown = (value as Document)[name];
    if (field === undefined && options.ignoreUndefined) continue;
    if (!PLAIN_NAME.test(name) || (copy[name] = plainCopy(field, options, depth + 1)) === NOT_PLAIN) return NOT_PLAIN;
  }
  return copy;
}

/** Decodes a document as the driver would. A decoded Binary is a view of the bytes, so those are copied first. */
export function sent(stored: Uint8Array, options: BSONSerializeOptions): Document {
  const bytes = Buffer.from(stored);
  const { raw, fieldsAsRaw, promoteValues, promoteLongs, promoteBuffers, useBigInt64, bsonRegExp } = options;
  if (raw) return bytes;
  const validation = { utf8: false } as const;
  const decoding = { fieldsAsRaw, promoteValues, promoteLongs, promoteBuffers, useBigInt64, bsonRegExp, validation };
  return BSON.deserialize(bytes, decoding);
}
