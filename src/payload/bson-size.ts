import { types } from 'node:util';
import { isInstance } from '../base/instances';

export const BSON_VERSION = Symbol.for('@@mdb.bson.version');

/** The fields that decide the size of the driver's value types. */
export interface BsonValue {
  _bsontype: string;
  position?: number;
  buffer?: Uint8Array;
  sub_type?: number;
  pattern?: string;
  options?: string;
}

/** Whether a value is of one of the driver's types, from any copy of it. */
export function isBsonValue(value: object): value is BsonValue {
  // Before bson 5, values had no version.
  return BSON_VERSION in value || (typeof (value as BsonValue)._bsontype === 'string' && isInstance(value));
}

/** The type's name in current versions of bson. */
export function typeOf({ _bsontype }: BsonValue): string {
  return _bsontype === 'ObjectID' ? 'ObjectId' : _bsontype === 'Symbol' ? 'BSONSymbol' : _bsontype;
}

/** The type byte and the terminated name that precede a field's value. */
export function fieldBytes(key: string | number): number {
  return 2 + (typeof key === 'string' ? Buffer.byteLength(key) : key < 10 ? 1 : Math.floor(Math.log10(key)) + 1);
}

/** A close upper bound on a value's size as BSON. The driver's own function refuses values of another driver copy. */
export function bsonBytes(value: unknown): number {
  if (typeof value === 'string') return 5 + Buffer.byteLength(value);
  if (typeof value !== 'object' || value === null) return 8;

  let bytes = 5;
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) bytes += fieldBytes(index) + bsonBytes(value[index]);
    return bytes;
  }
  if (Object.getPrototypeOf(value) === Object.prototype) return bytes + fieldsBytes(value);
  if (types.isUint8Array(value)) return bytes + value.byteLength;
  if (types.isDate(value)) return 8;
  if (types.isRegExp(value)) return bytes + Buffer.byteLength(value.source);
  if (isBsonValue(value)) {
    if (value._bsontype === 'Binary') return 9 + value.position!;
    if (!/^(Code|DBRef|BSONRegExp|BSONSymbol)$/.test(typeOf(value))) return 16;
  }
  return bytes + fieldsBytes(value);
}

function fieldsBytes(fields: object): number {
  let bytes = 0;
  for (const key of Object.keys(fields)) bytes += fieldBytes(key) + bsonBytes(fields[key as keyof object]);
  return bytes;
}
