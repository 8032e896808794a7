// What resuming adds to a result. docs/reference/resume.md describes it for other clients.
import { describe } from '../../base/checks';
import { isOurError, type MongodbEventsError } from '../../base/errors';

/** Far more than any cursor has. */
const MAX_CURSOR_LENGTH = 16_384;

/** The cursor of a stream whose position is not known. Resuming from it is a gap. `client/` has this constant too. */
export const UNKNOWN = 'unknown';

/**
 * The cursor of a stream that begins with the current state, and so loses nothing by restarting. It needs one because a
 * client only keeps subscriptions alive that have a cursor.
 */
export const FROM_SNAPSHOT = 'anew';

/**
 * A retry of a failed subscription sends the old cursor, this separator and the old `user`, because somebody else may
 * have signed in since. `client/` has this constant too.
 */
export const USER_SEPARATOR = '@';

/** A frame: either a GraphQL result, or a position frame, which has only `extensions.resume`. */
export interface Result {
  data?: unknown;
  errors?: readonly unknown[] | undefined;
  extensions?: Record<string, unknown> | undefined;
}

/** A frame's `extensions.resume`. */
export interface Resume {
  cursor: string;
  /** Set on a position frame that precedes missed results. Another position frame follows them. */
  behind?: true;
  /** Set on the first position frame after a gap. */
  gap?: Gap;
  /** A hash of the user's id. Set on the first position frame, if the server identifies users. */
  user?: string;
}

export interface Gap {
  code: 'CURSOR_EXPIRED' | 'MESSAGES_LOST';
  message: string;
}

export function gapOf(code: Gap['code'], cause: string): Gap {
  return { code, message: `${cause}, so results may have been missed. Refetch the current state.` };
}

export const UNKNOWN_POSITION = gapOf('MESSAGES_LOST', 'The server cannot tell where this subscription broke off');

export function resumeOf(frame: Result): Resume | undefined {
  return frame.extensions?.resume as Resume | undefined;
}

export function isPosition(frame: Result): boolean {
  return resumeOf(frame) !== undefined && Object.keys(frame).length === 1;
}

/** Whether subscribing again from the same cursor may well succeed. */
export function isInterruption(error: unknown): error is MongodbEventsError {
  return isOurError(error) && ['CLOSED', 'TIMEOUT', 'SUBSCRIBER_OVERFLOW'].includes(error.code);
}

/** The cursor in a client's `extensions.resume`, or what is wrong with that. */
export function readRequest(request: unknown): { after: string | null } | { refusal: string } {
  const refuse = (what: string): { refusal: string } => ({
    refusal: `extensions.resume${what}. Send { "after": null } the first time, and then { "after": the last cursor }.`,
  });
  if (typeof request !== 'object' || Array.isArray(request)) return refuse(` is ${describe(request)}`);
  const { after = null, ...others } = request as { after?: unknown };
  for (const key in others) return refuse(` has the unknown field ${describe(key)}`);
  if (after !== null && typeof after !== 'string') return refuse(`.after is ${describe(after)}`);
  if (after !== null && after.length > MAX_CURSOR_LENGTH)
    return refuse(`.after has ${after.length} characters, and so is no cursor`);
  return { after };
}
