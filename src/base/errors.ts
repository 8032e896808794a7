import { inspect } from 'node:util';

export type ErrorCode =
  | 'INVALID_ARGUMENT'
  | 'PAYLOAD_TOO_LARGE'
  | 'BACKLOG_FULL'
  | 'MESSAGES_LOST'
  | 'CURSOR_EXPIRED'
  | 'SUBSCRIBER_OVERFLOW'
  | 'UNSUPPORTED'
  | 'TIMEOUT'
  | 'CLOSED';

/** An error of this library. `code` is stable; the message names the cause and the fix. */
export class MongodbEventsError extends Error {
  override readonly name = 'MongodbEventsError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options);
  }
}

export function invalid(message: string): MongodbEventsError {
  return new MongodbEventsError('INVALID_ARGUMENT', message);
}

export function unsupported(message: string, options?: { cause: unknown }): MongodbEventsError {
  return new MongodbEventsError('UNSUPPORTED', message, options);
}

export function closed(what: string): MongodbEventsError {
  return new MongodbEventsError('CLOSED', `This ${what} is closed. Create a new one.`);
}

export function newerFormat(what: string, version: unknown): MongodbEventsError {
  return unsupported(
    `${what} has format version ${String(version)}, which this release cannot read. Upgrade graphql-mongodb-events.`,
  );
}

/** Compares the name, because the ES module and CommonJS builds each have their own class. */
export function isOurError(error: unknown): error is MongodbEventsError {
  return (error as Error | undefined)?.name === 'MongodbEventsError';
}

/** Anything can be thrown; listeners and stored jobs get an Error. */
export function toError(thrown: unknown): Error {
  if (typeof (thrown as Error | undefined)?.message === 'string') return thrown as Error;
  return new Error(typeof thrown === 'string' ? thrown : inspect(thrown), { cause: thrown });
}
