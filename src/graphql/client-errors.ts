import { GraphQLError } from 'graphql';
import { type ErrorCode, isOurError } from '../base/errors';

/** What clients see instead of the library's own messages, which are for the operator and may name hosts. */
const MESSAGES: Partial<Record<ErrorCode, string>> = {
  MESSAGES_LOST: 'Messages may have been missed. Refetch the current state, and subscribe again.',
  CURSOR_EXPIRED:
    'The event that after names is no longer stored. Refetch the current state, and subscribe without after.',
  SUBSCRIBER_OVERFLOW: 'This subscription fell too far behind. Subscribe again with the last cursor as after.',
  BACKLOG_FULL: 'The server is overloaded. Try again later.',
  TIMEOUT: 'The database did not answer, so it is unknown whether this took effect. Try again later.',
  CLOSED: 'The server is shutting down. Try again.',
};

/** A message about an argument starts with its name. Other invalid arguments are the server's own settings. */
const ABOUT_ARGUMENT =
  /^(?:The schedule would never run: )?(topic|payload|key|at|delayMs|cron|everyMs|timezone|startAt|endAt|limit|first|after|count)\b/;

export function clientError(code: string, message: string, more?: object): GraphQLError {
  return withExtensions(message, { code, ...more });
}

/** Before graphql 16.3 the constructor takes no options, and would drop them. */
export function withExtensions(message: string, extensions: object): GraphQLError {
  return Object.assign(new GraphQLError(message), { extensions });
}

/**
 * Returns what a client may see of an error, and passes unexpected errors to `report`. The result never refers to the
 * original, because some servers would send its stack along.
 */
export function toClientError(error: unknown, report: (error: unknown) => void): GraphQLError {
  if (error instanceof GraphQLError) return error;
  if (isOurError(error)) {
    const { code, message } = error;
    const argument =
      code === 'INVALID_ARGUMENT' || code === 'PAYLOAD_TOO_LARGE' ? ABOUT_ARGUMENT.exec(message)?.[1] : undefined;
    if (argument) return clientError('BAD_USER_INPUT', message, { argument });
    if (code === 'TIMEOUT' || code === 'BACKLOG_FULL') report(error);
    if (MESSAGES[code]) return clientError(code, MESSAGES[code]);
  }
  report(error);
  return clientError('INTERNAL_SERVER_ERROR', 'The server could not do this. Its log has the cause.');
}
