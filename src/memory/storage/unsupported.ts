import { MongodbEventsError } from '../../base/errors';

/** These options affect durability, routing, speed or decoding, but not which documents a command reads or writes. */
const HARMLESS = new Set([
  ...['readPreference', 'readConcern', 'writeConcern', 'commitQuorum', 'maxTimeMS', 'batchSize', 'allowDiskUse'],
  ...['hint', 'ignoreUndefined', 'raw', 'fieldsAsRaw', 'promoteValues', 'promoteLongs', 'promoteBuffers'],
  ...['useBigInt64', 'bsonRegExp', 'enableUtf8Validation', 'socketTimeoutMS', 'signal', 'comment'],
]);

export function unsupported(what: string): MongodbEventsError {
  return new MongodbEventsError('UNSUPPORTED', `The memory storage does not have ${what}. Test this on a real server.`);
}

/** Throws on an unknown option. Ignoring it would let the memory storage differ from a server unnoticed. */
export function checkKnown(method: string, options: object, known: string[] = []): void {
  for (const name in options) {
    if (!HARMLESS.has(name) && !known.includes(name) && options[name as keyof object] !== undefined)
      throw unsupported(`the option ${name} of ${method}`);
  }
}

/** Adds each method of the driver's class that `ours` lacks, as one that throws `UNSUPPORTED`. */
export function stubMissingMethods(ours: object, drivers: object): void {
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(drivers))) {
    if (typeof value !== 'function' || name in ours) continue;
    const refuse = (): never => {
      throw unsupported(`${name}()`);
    };
    Object.defineProperty(ours, name, { value: refuse });
  }
}
