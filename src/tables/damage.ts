// Stored documents can be edited by hand. One that the code cannot work with is set aside, and stops no other.
import { types } from 'node:util';
import { describe } from '../base/checks';

export type FieldTest = (value: unknown) => boolean;
export type Shape = Record<string, FieldTest>;

export const isText: FieldTest = (value) => typeof value === 'string';
export const isNumber: FieldTest = Number.isFinite;
export const isDate: FieldTest = types.isDate;
export const isObject: FieldTest = (value) => typeof value === 'object' && value !== null && !Array.isArray(value);

export function oneOf(...choices: unknown[]): FieldTest {
  return (value) => choices.includes(value);
}

export function listOf(test: FieldTest): FieldTest {
  return (value) => Array.isArray(value) && value.every(test);
}

export function ifPresent(test: FieldTest): FieldTest {
  return (value) => value === undefined || test(value);
}

/** Says what is wrong with the document, if anything is. */
export function findDamage(doc: object, shape: Shape): string | undefined {
  for (const field in shape) {
    const value = (doc as Record<string, unknown>)[field];
    if (!shape[field]!(value)) return `The stored document is damaged: its field ${field} is ${describe(value)}.`;
  }
  return undefined;
}

/** The fields that pass their tests, or have none. */
export function soundFields<Doc extends object>(doc: Doc, shape: Shape): Partial<Doc> {
  return Object.fromEntries(Object.entries(doc).filter(([field, value]) => shape[field]?.(value) ?? true)) as Doc;
}
