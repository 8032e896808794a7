import { types } from 'node:util';

/** Whether an object was made by a class. Unlike a comparison with `Object.prototype`, it holds in any realm. */
export function isInstance(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype !== null && Object.getPrototypeOf(prototype) !== null;
}

/** Converts the value of a date library, such as Luxon, Day.js or Temporal. Returns `undefined` for other objects. */
export function dateIn(value: object): Date | undefined {
  const { epochMilliseconds, toJSDate, toDate } = value as Record<string, unknown>;
  if (typeof epochMilliseconds === 'number') return new Date(epochMilliseconds);
  // A method that takes an argument expects a time zone, and without one may use this machine's.
  const convert = [toJSDate, toDate].find((method) => typeof method === 'function' && method.length === 0);
  const date = (convert as (() => unknown) | undefined)?.call(value);
  return types.isDate(date) ? date : undefined;
}
