// Our pipeline adds a field to the user's document while it filters. Most filters never notice. Those that look at the
// whole document would, so they are redirected to an unchanged copy.
import type { Document } from 'mongodb';
import { isInstance } from '../base/instances';

const LOGICAL = new Set(['$and', '$or', '$nor']);

/** Makes `$jsonSchema` and `$$ROOT` refer to the document at `path`. Returns `undefined` if the filter has neither. */
export function redirectToCopy(filter: Document, path: string[]): Document | undefined {
  let isChanged = false;
  const expression = (value: unknown): unknown => {
    if (value === '$$ROOT' || value === '$$CURRENT') {
      isChanged = true;
      return `$${path.join('.')}`;
    }
    if (Array.isArray(value)) return value.map(expression);
    if (typeof value !== 'object' || value === null || isInstance(value) || '$literal' in value) return value;
    return Object.fromEntries(Object.entries(value).map(([key, operand]) => [key, expression(operand)]));
  };
  const condition = (key: string, value: unknown): unknown => {
    if (LOGICAL.has(key) && Array.isArray(value)) return value.map(conditions);
    if (key === '$expr') return expression(value);
    if (key !== '$jsonSchema') return value;
    isChanged = true;
    return path.reduceRight((schema, field) => ({ properties: { [field]: schema } }), value);
  };
  const conditions = (each: Document): Document =>
    Object.fromEntries(Object.entries(each).map(([key, value]) => [key, condition(key, value)]));

  const redirected = conditions(filter);
  return isChanged ? redirected : undefined;
}
