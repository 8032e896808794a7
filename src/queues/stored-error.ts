import { inspect, types } from 'node:util';
import { toError } from '../base/errors';
import type { FailedAttempt, StoredError } from './types';

const MAX_TEXT_LENGTH = 4000;
const MAX_CAUSES = 5;
const MAX_CAUSE_LENGTH = 500;
const MAX_CODE_LENGTH = 100;

/** Roughly, for text that is ASCII. */
export const MAX_ERROR_BYTES = 2 * MAX_TEXT_LENGTH + MAX_CAUSES * (MAX_CAUSE_LENGTH + MAX_CODE_LENGTH);

export function toStoredError(error: Error): Omit<FailedAttempt, 'attempt' | 'at'> {
  const stack = typeof error.stack === 'string' ? { stack: error.stack.slice(0, MAX_TEXT_LENGTH) } : {};
  return { ...withCauses(error, MAX_TEXT_LENGTH, [error]), ...stack };
}

/** Without a message, an Error is known by its name, and anything else by its JSON. */
export function textOf(error: Error): string {
  return (error.message || (types.isNativeError(error) ? String(error.name) : jsonOf(error))).slice(0, MAX_TEXT_LENGTH);
}

function withCauses(error: Error, maxLength: number, chain: unknown[]): StoredError {
  const stored: StoredError = { message: textOf(error).slice(0, maxLength) };
  try {
    // Node reports a host whose addresses all refuse a connection with an AggregateError that has no cause.
    const { code, errors, cause = Array.isArray(errors) ? (errors[0] as unknown) : undefined } = error as ErrorFields;
    if (typeof code === 'string') stored.code = code.slice(0, MAX_CODE_LENGTH);
    else if (Number.isFinite(code)) stored.code = code as number;
    if (cause != null && chain.length <= MAX_CAUSES && !chain.includes(cause))
      stored.cause = withCauses(toError(cause), MAX_CAUSE_LENGTH, [...chain, cause]);
  } catch {
    // A getter of the error has thrown, which must not keep the failure from being stored.
  }
  return stored;
}

type ErrorFields = Error & { code?: unknown; errors?: unknown };

function jsonOf(value: object): string {
  try {
    return JSON.stringify(value);
  } catch {
    return inspect(value);
  }
}
