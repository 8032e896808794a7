import { types } from 'node:util';

/** Whether an object was made by a class. Unlike a comparison with `Object.prototype`, it holds in any realm. */
export function isInstance(value: object): boolean {
  const prototype = Object.getPrototypeOf(value) as object | null;
  return prototype !== null && Object.getPrototypeOf(prototype) !== null;
}

/** The instant in a date library's value. Any other object gives nothing. */
export function dateIn(value: object): Date | undefined {
  const { epochMilliseconds, toJSDate, toDate } = value as Record<string, unknown>;
  if (typeof epochMilliseconds === 'number') return new Date(epochMilliseconds);
  // One that takes an argument wants a time zone, and may fall back on this machine's.
  const convert = [toJSDate, toDate].find((method) => typeof method === 'function' && method.length === 0);
  const date = (convert as (() => unknown) | undefined)?.call(value);
  return types.isDate(date) ? date : undefined;
}
