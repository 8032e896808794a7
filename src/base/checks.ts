import { inspect } from 'node:util';
import { invalid } from './errors';
import { isInstance } from './instances';

const MAX_TEXT_BYTES = 1024;

/** The longest delay that Node's timers take. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

/** Describes a wrong value for an error message. An object's content is never shown, since it may hold a password. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' && value !== null ? 'an object' : inspect(value);
}

/** A topic, key, name or pattern. */
export function checkText(name: string, value: unknown): string {
  if (typeof value !== 'string') throw invalid(`${name} is ${describe(value)}. Pass a string.`);
  if (value === '') throw invalid(`${name} is empty. Pass a non-empty string.`);
  if (value.length * 3 > MAX_TEXT_BYTES && Buffer.byteLength(value) > MAX_TEXT_BYTES) {
    throw invalid(`${name} has ${Buffer.byteLength(value)} bytes. Use at most ${MAX_TEXT_BYTES}.`);
  }
  if (!value.isWellFormed()) throw invalid(`${name} holds half of a surrogate pair. Pass well-formed text.`);
  return value;
}

/** Checks a topic or key. These are often ids, so a number, an ObjectId or a UUID is converted to a string. */
export function checkName(name: string, value: unknown): string {
  return checkText(name, typeof value !== 'string' && isId(value) ? String(value) : value);
}

function isId(value: unknown): boolean {
  if (typeof value !== 'object') return typeof value === 'bigint' || Number.isFinite(value);
  if (value === null || !isInstance(value)) return false;
  const { _bsontype, toHexString } = value as { _bsontype?: unknown; toHexString?: unknown };
  return _bsontype === 'Long' || (typeof _bsontype === 'string' && typeof toHexString === 'function');
}

export function checkCollectionName(name: string, value: unknown): string {
  const text = checkText(name, value);
  if (/[$\0]|^system\.|^\.|\.$|\.\./.test(text) || Buffer.byteLength(text) > 180) {
    throw invalid(`${name} ${describe(text)} cannot name a collection. Use a short name without "$" or stray dots.`);
  }
  return text;
}

export function checkNumber(name: string, value: unknown, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && value >= min && value <= max) return value;
  const range = max >= Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  throw invalid(`${name} is ${describe(value)}. Pass a number ${range}.`);
}

export function checkInteger(name: string, value: unknown, min: number, max?: number): number {
  const number = checkNumber(name, value, min, max);
  if (!Number.isInteger(number)) throw invalid(`${name} is ${number}. Pass a whole number.`);
  return number;
}

export function checkBoolean(name: string, value: unknown): boolean {
  if (typeof value !== 'boolean') throw invalid(`${name} is ${describe(value)}. Pass true or false.`);
  return value;
}

export function checkFunction<F>(name: string, value: F): F {
  if (typeof value !== 'function') throw invalid(`${name} is ${describe(value)}. Pass a function.`);
  return value;
}

export function checkChoice<const C extends string>(name: string, value: unknown, choices: readonly C[]): C {
  if (choices.includes(value as C)) return value as C;
  throw invalid(`${name} is ${describe(value)}. Use one of ${choices.map((choice) => `'${choice}'`).join(', ')}.`);
}

export function checkSignal(name: string, value: AbortSignal): AbortSignal {
  if (typeof value.addEventListener === 'function') return value;
  throw invalid(`${name} is ${describe(value)}. Pass an AbortSignal.`);
}

/** Guards a call that destroys data. */
export function checkForce(method: string, options: unknown): void {
  if ((options as { force?: unknown } | undefined)?.force !== true) {
    throw invalid(`${method}() deletes everything. Call ${method}({ force: true }) to confirm.`);
  }
}

/** Applies a check unless the value is absent. `null` counts as absent, as GraphQL arguments need. */
export function optional<V, Rest extends unknown[], R>(
  check: (name: string, value: NonNullable<V>, ...rest: Rest) => R,
  name: string,
  value: V,
  ...rest: Rest
): R | undefined {
  return value == null ? undefined : check(name, value, ...rest);
}

/** Refuses anything but an object with known keys, so that a misspelt option is never ignored. */
export function checkOptions(name: string, value: unknown, known: readonly string[]): void {
  if (Object.prototype.toString.call(value) !== '[object Object]') {
    throw invalid(`${name} is ${describe(value)}. Pass an object with any of: ${known.join(', ')}.`);
  }
  for (const key in value as object) {
    if (known.includes(key)) continue;
    const near = nearest(key, known);
    throw invalid(
      `${describe(key)} is unknown in ${name}. ${near ? `Did you mean "${near}"?` : `Use any of: ${known.join(', ')}.`}`,
    );
  }
}

/** A filter's `undefined` is refused too: dropping it would widen what gets deleted. */
export function checkFilter(value: unknown, known: readonly string[]): void {
  checkOptions('the filter', value, known);
  for (const [key, entry] of Object.entries(value as object)) {
    if (entry == null && key !== 'after' && key !== 'limit') {
      throw invalid(`The filter's ${key} is ${describe(entry)}. Give it a value, or leave it out to match all.`);
    }
  }
}

function nearest(word: string, candidates: readonly string[]): string | undefined {
  const typed = word.slice(0, 40).toLowerCase();
  let best: string | undefined;
  let bestDistance = Math.min(3, typed.length / 2 + 0.5);
  for (const candidate of candidates) {
    const known = candidate.toLowerCase();
    const related = typed.length > 2 && known.length > 2 && (known.startsWith(typed) || typed.startsWith(known));
    const distance = Math.min(editDistance(typed, known), related ? 1.5 : Infinity);
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  return best;
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) {
      next.push(Math.min(row[j + 1]! + 1, next[j]! + 1, row[j]! + (a[i] === b[j] ? 0 : 1)));
    }
    row = next;
  }
  return row[b.length]!;
}
