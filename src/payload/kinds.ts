// Tells apart the objects that a payload may hold.
import type { BsonValue } from './bson-size';

/** Built-in types whose content is not in their own fields, so that BSON would store `{}`. */
const HIDDEN_STATE =
  /^((Weak)?(Map|Set|Ref)|Error|DOMException|Promise|URL(SearchParams)?|(Shared)?ArrayBuffer|Blob|File|Headers|Request|Response|FormData|String|Number|Boolean|BigInt|Symbol|.*(Generator|Iterator|Stream)|(Temporal|Intl)\..*)$/;

/** Names an instance that cannot be sent as its own fields, as in "a Map". */
export function unsupportedKind(instance: object): string | undefined {
  const kind = Object.prototype.toString.call(instance).slice(8, -1);
  if (!HIDDEN_STATE.test(kind) && !ArrayBuffer.isView(instance)) return undefined;
  return `${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}`;
}

/** It reads the property, since `in` does not see through the proxy of a Mongoose array. */
export function hasToBson(value: object): value is { toBSON(): unknown } {
  return typeof (value as { toBSON?: unknown }).toBSON === 'function';
}

/** Returns the result of an instance's `toJSON`, or `undefined` if it has none or that fails. */
export function jsonOf(instance: { toJSON?: unknown }): unknown {
  if (typeof instance.toJSON !== 'function') return undefined;
  try {
    const json = (instance.toJSON as () => unknown)();
    return json === instance || typeof json === 'function' || typeof json === 'symbol' ? undefined : json;
  } catch {
    return undefined;
  }
}

/** Luxon has a property for it, and Day.js and Moment a method. */
export function isInvalidDate(instance: { isValid?: unknown }): boolean {
  return (typeof instance.isValid === 'function' ? (instance.isValid as () => unknown)() : instance.isValid) === false;
}

/** Whether an instance has no fields of its own, and its class has getters. */
export function keepsStateInGetters(instance: object): boolean {
  for (const key in instance) if (Object.hasOwn(instance, key)) return false;
  const members = Object.getOwnPropertyDescriptors(Object.getPrototypeOf(instance) ?? {});
  return Object.entries(members).some(([name, member]) => name !== '__proto__' && 'get' in member);
}

/** The driver turns such an object into a `DBRef` as it reads it. */
export function looksLikeDbRef(value: { $ref?: unknown; $id?: unknown }): boolean {
  if (typeof value.$ref !== 'string' || value.$id == null) return false;
  return Object.keys(value).every((key) => !key.startsWith('$') || /^\$(ref|id|db)$/.test(key));
}

export function copyBsonValue(value: BsonValue): BsonValue {
  if (value._bsontype !== 'Binary') return value;
  const Binary = value.constructor as new (bytes: Buffer, subType?: number) => BsonValue;
  return new Binary(Buffer.from(value.buffer!.subarray(0, value.position)), value.sub_type);
}
