// Whatever goes in or out is turned into BSON and back, so values change as they do on their way through a server.
import { BSON, type BSONSerializeOptions, type Document } from 'mongodb';

export function toBytes(value: Document, { ignoreUndefined = false }: BSONSerializeOptions = {}): Uint8Array {
  return BSON.serialize(value, { ignoreUndefined });
}

/** In the form that queries see. */
export function fromBytes(bytes: Uint8Array): Document {
  return BSON.deserialize(bytes, { bsonRegExp: true, validation: { utf8: false } });
}

/** One document with the fields of two. Each begins with its length, and ends with a zero. */
export function joined(first: Uint8Array, second: Uint8Array): Uint8Array {
  const bytes = Buffer.concat([first.subarray(0, -1), second.subarray(4)]);
  bytes.writeInt32LE(bytes.length);
  return bytes;
}

export function received<T>(value: T, options: BSONSerializeOptions): T {
  return fromBytes(toBytes({ value }, options)).value as T;
}

/** As the driver hands a document over. A decoded Binary is a view of its bytes, so those are copied first. */
export function sent(stored: Uint8Array, options: BSONSerializeOptions): Document {
  const bytes = Buffer.from(stored);
  const { raw, fieldsAsRaw, promoteValues, promoteLongs, promoteBuffers, useBigInt64, bsonRegExp } = options;
  if (raw) return bytes;
  const decoding = { fieldsAsRaw, promoteValues, promoteLongs, promoteBuffers, useBigInt64, bsonRegExp };
  return BSON.deserialize(bytes, { ...decoding, validation: { utf8: false } });
}
