import { BSON, type Document, type ObjectId } from 'mongodb';
import { loadedModules } from '../base/loaded-modules';

export type Decode = (bytes: Uint8Array) => Document;

/** As the driver decodes under `READ_OPTIONS`. */
const DECODING = { bsonRegExp: true, validation: { utf8: false } };
const BSON_MODULE = /[\\/]lib[\\/]bson\.cjs$/;

/**
 * Finds the BSON decoder of the driver copy that has this class, because users must get the classes of their own `Db`.
 * A `Db` does not expose its decoder, so Mongoose's is searched for among the loaded modules. In a bundle that may
 * fail.
 */
export function findDecoder(ObjectIdClass: typeof ObjectId): Decode | undefined {
  const bson =
    ObjectIdClass === BSON.ObjectId
      ? BSON
      : loadedModules<typeof BSON>(BSON_MODULE).find((copy) => copy.ObjectId === ObjectIdClass);
  return bson && ((bytes) => bson.deserialize(bytes, DECODING));
}
