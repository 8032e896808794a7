import { warnOfInexactNumbers } from '../../src/base/inexact-numbers';
import { ApiError } from './api';

/** How an object or an array begins. Text such as "[urgent] down" or "{name} has joined" does not. */
const MEANT_AS_JSON = /^\s*(\{\s*(["']|\w+\s*:|$)|\[\s*(["'{[]|[\d\s.,-]*$))/;

/** JSON if it is that, and else text. JSON with a mistake in it is refused. */
export function parsePayload(text: string): { value: unknown; isText: boolean; warning?: string | undefined } {
  try {
    return { value: JSON.parse(text), isText: false, warning: warnOfInexactNumbers(text) };
  } catch (error) {
    if (!MEANT_AS_JSON.test(text)) return { value: text || null, isText: text !== '' };
    throw new ApiError({
      message: `This is not valid JSON. ${(error as Error).message}`,
      extensions: { argument: 'payload' },
    });
  }
}
