import { inspect, types } from 'node:util';
import type { JobDocument } from './job-document';
import type { FailedAttempt } from './types';

const MAX_TEXT_LENGTH = 4000;
const KEPT_FAILURES = 5;

/** Roughly, for text that is ASCII. */
export const MAX_FAILURES_BYTES = 2 * KEPT_FAILURES * MAX_TEXT_LENGTH;

/** The fields that record a failed attempt. */
export function failureFields(
  doc: JobDocument,
  error: Error,
  attempt: number,
  at: Date,
): Pick<JobDocument, 'error' | 'failures'> {
  const failure: FailedAttempt = { attempt, at, message: textOf(error) };
  if (typeof error.stack === 'string') failure.stack = error.stack.slice(0, MAX_TEXT_LENGTH);
  return { error: failure.message, failures: [...(doc.failures ?? []), failure].slice(-KEPT_FAILURES) };
}

/** Without a message, an Error is known by its name, and anything else by its JSON. */
export function textOf(error: Error): string {
  return (error.message || (types.isNativeError(error) ? String(error.name) : jsonOf(error))).slice(0, MAX_TEXT_LENGTH);
}

function jsonOf(value: object): string {
  try {
    return JSON.stringify(value);
  } catch {
    return inspect(value);
  }
}
