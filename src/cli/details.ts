// The layout of the `show` commands: facts in two columns, and then a block for each long value.
import { columns } from './table';
import { toJson } from './text';

/** A fact with no value is left out. */
export function facts(fields: Record<string, unknown>): string[] {
  const textOf = (value: unknown): string =>
    value instanceof Date ? value.toISOString() : typeof value === 'string' ? value : toJson(value);
  return columns(Object.entries(fields).flatMap(([name, value]) => (value == null ? [] : [[name, textOf(value)]])));
}

export function block(title: string, text: string): string[] {
  return ['', `${title}:`, ...text.split('\n').map((line) => `  ${line}`)];
}
