import { MongodbEventsError } from '../base/errors';

export const MAX_PAYLOAD_BYTES = 15 * 1024 * 1024;
export const MAX_DEPTH = 90;
/** Every server takes this many levels inside our own documents. Atlas Free allows 50 in all. */
export const SAFE_DEPTH = 40;

export function tooLarge(name: string, limit: string): MongodbEventsError {
  return new MongodbEventsError(
    'PAYLOAD_TOO_LARGE',
    `${name} is larger than ${limit}. Store the data in a collection and send its id.`,
  );
}
