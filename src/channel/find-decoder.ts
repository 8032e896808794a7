import { BSON, type Document, type ObjectId } from 'mongodb';
import { loadedModules } from '../base/loaded-modules';

export type Decode = (bytes: Uint8Array) => Document;

/** As the driver decodes under `READ_OPTIONS`. */
const DECODING = { bsonRegExp: true, validation: { utf8: false } };
const BSON_MODULE = /[\\/]lib[\\/]bson\.cjs$/;

/**
 * The decoder of the driver copy that has this class, since users must get the classes of their own `Db`. A `Db` does not
 * give it away, so Mongoose's is looked for among the loaded modules. In a bundle it may not be found.
 */
export function findDecoder(ObjectIdClass: typeof ObjectId): Decode | undefined {
  const bson =
    ObjectIdClass === BSON.ObjectId
      ? BSON
      : loadedModules<typeof BSON>(BSON_MODULE).find((copy) => copy.ObjectId === ObjectIdClass);
  return bson && ((bytes) => bson.deserialize(bytes, DECODING));
}
