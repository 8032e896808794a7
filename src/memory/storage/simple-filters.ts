// Most of the library's filters only compare fields with strings, booleans and dates. mingo takes longer to compile one
// of them than the rest of the command takes.
import { isObject } from 'mingo/util';
import type { Document } from 'mongodb';

type Check = (value: unknown) => boolean;

/** Returns `undefined` for a document with an array in one of the fields, which needs the full matcher. */
export type SimpleTest = (doc: Document) => boolean | undefined;

/** Returns `undefined` unless the whole filter is simple. */
export function compileSimpleFilter(filter: Document): SimpleTest | undefined {
  if (filter.$or && Object.keys(filter).length === 1) return anyOf((filter.$or as Document[]).map(compileSimpleFilter));
  const checks: [string, Check][] = [];
  for (const [field, condition] of Object.entries(filter)) {
    const check = field[0] === '$' || field.includes('.') ? undefined : checkOf(condition);
    if (!check) return undefined;
    checks.push([field, check]);
  }
  return (doc) => {
    for (const [field, check] of checks) {
      const value: unknown = Object.hasOwn(doc, field) ? doc[field] : undefined;
      if (Array.isArray(value)) return undefined;
      if (!check(value)) return false;
    }
    return true;
  };
}

function anyOf(tests: (SimpleTest | undefined)[]): SimpleTest | undefined {
  if (!tests.every((test) => test !== undefined)) return undefined;
  return (doc) => {
    const answers = tests.map((test) => test(doc));
    return answers.includes(true) || (answers.includes(undefined) ? undefined : false);
  };
}

function checkOf(condition: unknown): Check | undefined {
  if (typeof condition === 'string' || typeof condition === 'boolean') return (value) => value === condition;
  const [first, second] = isObject(condition) ? Object.entries(condition) : [];
  if (!first || second) return undefined;
  const [operator, operand] = first;
  if (operator === '$exists' && typeof operand === 'boolean') return (value) => (value !== undefined) === operand;
  if (operator === '$in' && Array.isArray(operand) && operand.every((each) => typeof each === 'string'))
    return (value) => operand.includes(value as string);
  if (!(operand instanceof Date)) return undefined;
  if (operator === '$lte') return (value) => value instanceof Date && value.getTime() <= operand.getTime();
  if (operator === '$gte') return (value) => value instanceof Date && value.getTime() >= operand.getTime();
  return undefined;
}
