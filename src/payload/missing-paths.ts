import { type Fields, isFields } from './mongoose';

const MAX_DEPTH = 20;
/** Many transforms drop these fields, but not to keep them secret. */
const NO_SECRETS = new Set(['_id', '__v']);

/** Yields the paths that have a value in `fields` but none in the `toJSON()` result. Array indexes are left out. */
export function* missingPaths(fields: unknown, shown: unknown, path: string[] = [], depth = 0): Generator<string[]> {
  if (typeof shown !== 'object' || shown === null || depth > MAX_DEPTH) return;
  if (Array.isArray(fields) && Array.isArray(shown)) {
    for (const [index, item] of fields.entries()) yield* missingPaths(item, shown[index], path, depth + 1);
  } else if (isFields(fields)) {
    for (const [key, value] of Object.entries(fields)) {
      if (value == null || NO_SECRETS.has(key)) continue;
      const counterpart = (shown as Fields)[key];
      if (counterpart === undefined) yield [...path, key];
      else yield* missingPaths(value, counterpart, [...path, key], depth + 1);
    }
  }
}
