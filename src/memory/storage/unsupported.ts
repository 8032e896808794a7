import { MongodbEventsError } from '../../base/errors';

/** They bear on durability, routing, speed or decoding, and not on which documents a command reads or writes. */
const HARMLESS = new Set([
  ...['readPreference', 'readConcern', 'writeConcern', 'commitQuorum', 'maxTimeMS', 'batchSize', 'allowDiskUse'],
  ...['hint', 'ignoreUndefined', 'raw', 'fieldsAsRaw', 'promoteValues', 'promoteLongs', 'promoteBuffers'],
  ...['useBigInt64', 'bsonRegExp', 'enableUtf8Validation', 'socketTimeoutMS', 'signal', 'comment'],
]);

export function unsupported(what: string): MongodbEventsError {
  return new MongodbEventsError('UNSUPPORTED', `The memory storage does not have ${what}. Test this on a real server.`);
}

/** An option that was passed over would let the memory storage drift from a server without anybody noticing. */
export function checkKnown(method: string, options: object, known: string[] = []): void {
  for (const name in options) {
    if (!HARMLESS.has(name) && !known.includes(name) && options[name as keyof object] !== undefined)
      throw unsupported(`the option ${name} of ${method}`);
  }
}

/** Gives `ours` each method of the driver's class that it lacks, as one that says so. */
export function stubMissingMethods(ours: object, drivers: object): void {
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(drivers))) {
    if (typeof value !== 'function' || name in ours) continue;
    const refuse = (): never => {
      throw unsupported(`${name}()`);
    };
    Object.defineProperty(ours, name, { value: refuse });
  }
}
