import { types } from 'node:util';
import { invalid } from '../base/errors';
import { dateIn, isInstance } from '../base/instances';
import { hasToBson } from './kinds';
import { MAX_DEPTH } from './limits';

type Mapper = (instance: object, descend: (value: unknown) => unknown) => unknown;

/**
 * Copies the plain objects, arrays and maps of a value, with each other object replaced by what `map` gives. A cycle,
 * or nesting that no server takes, is left for the next step to refuse.
 */
export function mapInstances<T>(root: T, map: Mapper): T {
  const copies = new Map<object, unknown>();
  const visit = (value: unknown, depth: number): unknown => {
    if (typeof value !== 'object' || value === null || depth > 2 * MAX_DEPTH) return value;
    if (!copies.has(value)) {
      copies.set(value, value);
      copies.set(
        value,
        copyOf(value, map, (each) => visit(each, depth + 1)),
      );
    }
    return copies.get(value);
  };
  return visit(root, 0) as T;
}

function copyOf(value: object, map: Mapper, descend: (value: unknown) => unknown): unknown {
  const entry = ([key, each]: [unknown, unknown]): [string, unknown] => [key as string, descend(each)];
  if (hasToBson(value)) return map(value, descend);
  if (Array.isArray(value)) return value.map(descend);
  if (types.isMap(value)) return new Map([...value].map(entry));
  return isInstance(value) ? map(value, descend) : Object.fromEntries(Object.entries(value).map(entry));
}

/** In a query, a date library's value must be a `Date`: as text or as fields it would match no stored date. */
export function withDates<T>(name: string, query: T): T {
  return mapInstances(query, (instance) => {
    const date = types.isDate(instance) ? undefined : dateIn(instance);
    if (date && Number.isNaN(date.getTime())) throw invalid(`${name} holds an invalid date. Pass a valid one.`);
    return date && !hasToBson(instance) ? date : instance;
  });
}
