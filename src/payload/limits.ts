import { MongodbEventsError } from '../base/errors';

export const MAX_PAYLOAD_BYTES = 15 * 1024 * 1024;
export const MAX_DEPTH = 90;
/** Every server accepts this depth inside our documents. Atlas Free parses 50 levels, but may store only 30. */
export const SAFE_DEPTH = 24;

export function tooLarge(name: string, limit: string): MongodbEventsError {
  return new MongodbEventsError(
    'PAYLOAD_TOO_LARGE',
    `${name} is larger than ${limit}. Store the data in a collection and send its id.`,
  );
}
