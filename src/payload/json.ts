// What `instances: 'json'` sends in place of an instance.
import { types } from 'node:util';
import { invalid, toError } from '../base/errors';
import { isBsonValue } from './bson-size';
import { hasToBson } from './kinds';
import { childrenOf, isMongooseValue } from './mongoose';
import { jsonWithoutSecrets } from './mongoose-json';

export const NO_JSON = Symbol('no JSON');

/** What a value's `toJSON()` shows, or `NO_JSON` if the usual rules apply. `where` names the value. */
export function shownJson(value: object & { toJSON?: unknown }, where: () => string): unknown {
  try {
    const isMongoose = isMongooseValue(value);
    if (isMongoose && Array.isArray(value)) return [...childrenOf(value)];
    if (isMongoose && types.isMap(value)) return Object.fromEntries(value as Map<string, unknown>);
    if (typeof value.toJSON !== 'function' || (!isMongoose && isStoredAsOneValue(value))) return NO_JSON;
    const json = jsonWithoutSecrets(value as { toJSON(): unknown });
    return json === value ? NO_JSON : json;
  } catch (cause) {
    // Do not fall back on its fields, since they may include what toJSON() hides.
    const message = `The toJSON() of ${where()} threw: ${toError(cause).message}. Fix it, or publish a plain object.`;
    throw Object.assign(invalid(message), { cause });
  }
}

/** True for a value such as a Luxon `DateTime`, which must stay a date. */
function isStoredAsOneValue(value: object): boolean {
  const stored = hasToBson(value) ? value.toBSON() : undefined;
  return typeof stored === 'object' && stored !== null && (types.isDate(stored) || isBsonValue(stored));
}
