import { inspect, types } from 'node:util';
import { isInstance } from '../base/instances';
import type { Shown } from './replies';

const ONE_VALUE = { depth: 2, maxArrayLength: 20, maxStringLength: 200, breakLength: Infinity };

/** For a page that shows one job or schedule. */
export const DETAIL_LENGTH = 32_000;

/** Like indented JSON, but it takes any value, and stops at `maxLength` without walking the rest. */
export function show(value: unknown, maxLength: number): Shown {
  let text = '';
  for (const piece of pieces(value, '', maxLength)) {
    text += piece;
    if (text.length > maxLength) return { text: text.slice(0, maxLength).toWellFormed(), isCut: true };
  }
  return { text, isCut: false };
}

export function shorten(text: string | undefined, maxLength: number): string | undefined {
  return text !== undefined && text.length > maxLength ? `${text.slice(0, maxLength).toWellFormed()}…` : text;
}

function* pieces(value: unknown, indent: string, maxLength: number): Generator<string, void, void> {
  if (typeof value === 'string') return yield JSON.stringify(value.slice(0, maxLength));
  if (typeof value !== 'object' || value === null) return yield inspect(value);
  const isList = Array.isArray(value) || types.isSet(value) || types.isMap(value);
  if (!isList && isInstance(value)) return yield showInstance(value);

  const inner = `${indent}  `;
  let separator = '\n';
  yield isList ? '[' : '{';
  for (const item of isList ? (value as Iterable<unknown>) : Object.keys(value)) {
    yield separator + inner;
    if (!isList) yield `${JSON.stringify((item as string).slice(0, maxLength))}: `;
    yield* pieces(isList ? item : (value as Record<string, unknown>)[item as string], inner, maxLength);
    separator = ',\n';
  }
  yield (separator === '\n' ? '' : `\n${indent}`) + (isList ? ']' : '}');
}

function showInstance(value: object): string {
  // The driver's own text for it would spell out every byte.
  const { _bsontype, position } = value as { _bsontype?: string; position?: number };
  if (_bsontype === 'Binary' && position! > 64) return `Binary(${position} bytes)`;
  return inspect(value, ONE_VALUE);
}
