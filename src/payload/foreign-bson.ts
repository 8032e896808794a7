// A driver refuses BSON values of another major version. An application often has two: its own, and Mongoose's.
import type { ObjectId } from 'mongodb';
import { BSON_VERSION, type BsonValue, isBsonValue, typeOf } from './bson-size';
import { hasToBson } from './kinds';
import { mapInstances } from './map-instances';

const BSON_TYPE = Symbol.for('@@mdb.bson.type');

/** The copy of the driver that a `Db` belongs to. `ObjectId` is the only class that its replies always reveal. */
export interface Driver {
  ObjectId: typeof ObjectId;
}

/** Converts each BSON value inside `value` to one that `driver` accepts. */
export function forDriver<T>(value: T, driver: Driver): T {
  return mapInstances(value, (instance, descend) => {
    if (isBsonValue(instance)) return isNative(instance, driver) ? instance : convert(instance, driver);
    if (hasToBson(instance)) return descend(instance.toBSON());
    return Object.prototype.toString.call(instance) === '[object Object]' ? descend({ ...instance }) : instance;
  });
}

/**
 * A payload is copied at the call, when the connection may not be open and the driver is unknown. So the value keeps
 * its class, which a schedule's hash depends on, and is converted when the driver calls its `toBSON`.
 */
export function convertedOnWrite(value: BsonValue, driverOf: () => Driver | undefined): BsonValue {
  const known = driverOf();
  if (known && isNative(value, known)) return value;
  const copy = Object.create(Object.getPrototypeOf(value) as object, {
    ...Object.getOwnPropertyDescriptors(value),
    toBSON: { value: (): BsonValue => convert(copy, driverOf()!) },
  }) as BsonValue;
  return copy;
}

function versionOf(value: object): unknown {
  return (value as { [BSON_VERSION]?: number })[BSON_VERSION];
}

function isNative(value: BsonValue, { ObjectId }: Driver): boolean {
  if (versionOf(value) !== versionOf(ObjectId.prototype) || hasToBson(value)) return false;
  // Later releases of bson 6 need a method that the ids of its first ones lack.
  if (value._bsontype === 'ObjectId') return 'serializeInto' in value || !('serializeInto' in ObjectId.prototype);
  // These two may hold other values.
  return value._bsontype !== 'Code' && value._bsontype !== 'DBRef';
}

/** Only ObjectId has changed its internals between versions. Other values only need new version and type tags. */
function convert(value: BsonValue, driver: Driver): BsonValue {
  const type = typeOf(value);
  if (type === 'ObjectId') return driver.ObjectId.createFromHexString((value as ObjectId).toHexString());
  const labelled = Object.create(value, {
    _bsontype: { value: type },
    [BSON_TYPE]: { value: type },
    [BSON_VERSION]: { value: versionOf(driver.ObjectId.prototype) },
    toBSON: { value: undefined },
  }) as BsonValue;
  if (type !== 'Code' && type !== 'DBRef') return labelled;

  // Before bson 4, a DBRef's collection was its namespace.
  const { scope, oid, fields, collection, namespace } = value as unknown as Record<string, unknown>;
  const inner = type === 'Code' ? { scope } : { oid, fields, collection: collection ?? namespace };
  return Object.defineProperties(labelled, Object.getOwnPropertyDescriptors(forDriver(inner, driver)));
}
