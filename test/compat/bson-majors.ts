import * as driver5 from 'mongodb';
import * as driver6 from 'mongodb-6';
import * as driver7 from '../../node_modules/mongodb';

export const HEX = '0123456789abcdef01234567';

export const DRIVERS = [
  { driver: 6, MongoClient: driver6.MongoClient as unknown as typeof driver7.MongoClient, BSON: driver6.BSON as any },
  { driver: 7, MongoClient: driver7.MongoClient, BSON: driver7.BSON as any },
];

export const MAJORS: { major: number; bson: any }[] = [
  { major: 1, bson: jest.requireActual('bson-1') },
  { major: 4, bson: jest.requireActual('bson-4') },
  { major: 5, bson: driver5.BSON },
  { major: 6, bson: driver6.BSON },
  { major: 7, bson: driver7.BSON },
];

/** A value of each type, made by one copy of bson. */
export function valuesOf(bson: any) {
  const id = new bson.ObjectId(HEX);
  const long = bson.Long.fromString('9007199254740993');
  return {
    ...{ id, long, decimal: bson.Decimal128.fromString('1.10'), int: new bson.Int32(1), double: new bson.Double(2) },
    ...{ binary: new bson.Binary(Buffer.from('abc'), 128), uuid: new bson.Binary(Buffer.alloc(16, 7), 4) },
    ...{ time: bson.Timestamp.fromBits(1, 2), min: new bson.MinKey(), max: new bson.MaxKey() },
    ...{ pattern: new bson.BSONRegExp('a', 'ix'), symbol: new (bson.BSONSymbol ?? bson.Symbol)('s') },
    ...{ code: new bson.Code('f', { ids: [id] }), ref: new bson.DBRef('things', id, 'db') },
  };
}
