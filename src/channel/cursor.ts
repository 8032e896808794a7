import { describe } from '../base/checks';
import { invalid, isOurError, MongodbEventsError } from '../base/errors';
import { fnv1a } from '../base/fnv1a';
import type { Position } from './transport';

/** Identifies a message by its document, and its index among that document's messages. */
export interface Cursor extends Position {
  index: number;
}

/** An index after every message, for a cursor between two documents. */
export const END_OF_DOCUMENT = 999_999_999;

const SHAPE = /^([0-9a-z]{1,7})\.([0-9a-f]{24}|~[\w-]{1,2048})\.([0-9a-f]{0,16})\.(0|[1-9]\d{0,8})$/;

/**
 * Append a message's index to get its cursor. The checksum catches a cursor of another channel, but not a forged one.
 */
export function cursorPrefix(namespace: string, { id, time }: Position): string {
  const body = `${id}.${time?.toString(16) ?? ''}.`;
  return `${fnv1a(namespace + body).toString(36)}.${body}`;
}

/** Checks what can be checked without knowing the channel. */
export function checkCursorShape(name: string, text: unknown): string {
  if (text === 'earliest' || (typeof text === 'string' && SHAPE.test(text))) return text;
  throw invalid(`${name} is ${describe(text)}, which is not a cursor. Pass a message's cursor, or 'earliest'.`);
}

export function parseCursor(namespace: string, text: string): Cursor {
  const [, , id = '', time, index] = SHAPE.exec(text) ?? [];
  const cursor: Cursor = { id, index: Number(index), ...(time && { time: BigInt(`0x${time}`) }) };
  if (cursorPrefix(namespace, cursor) + index !== text) throw foreignCursor();
  return cursor;
}

export function foreignCursor(): MongodbEventsError {
  return invalid("after is a cursor of another channel, or was altered. Pass a cursor of this channel, or 'earliest'.");
}

export function expiredCursor(): MongodbEventsError {
  return new MongodbEventsError(
    'CURSOR_EXPIRED',
    'The message that after names is no longer stored. Refetch the current state, and subscribe without after.',
  );
}

export function isExpired(error: unknown): boolean {
  return isOurError(error) && error.code === 'CURSOR_EXPIRED';
}
