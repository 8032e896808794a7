import type { Payload } from './types';

/** The server answers this cursor with a gap. */
export const UNKNOWN = 'unknown';
/** A subscription with this cursor starts with the current state, so it loses nothing by restarting. */
const FROM_SNAPSHOT = 'anew';
/** Separates a failed subscription's cursor from its user. */
const USER_SEPARATOR = '@';
/** A subscription that is made later than this is not treated as a retry, and gets no old results. */
const RETRY_MS = 60_000;
/** Each entry takes a few hundred bytes. */
const MAX_FAILED = 10_000;

/** A subscription's cursor and user. `user` is empty unless the server identifies users. */
export interface ResumeState {
  after: string | null;
  user: string;
}

/** Keeps the cursors of failed subscriptions, so that a retry of the same operation, as by RetryLink, can resume. */
export function failedSubscriptions(hasOnGap: boolean): {
  keep(payload: Payload, state: ResumeState, isUsable: boolean): void;
  take(payload: Payload): ResumeState;
} {
  const failed: { key: string; cursor: string; user: string; at: number }[] = [];
  const keyOf = ({ query, operationName, variables }: Payload): string =>
    JSON.stringify([query, operationName, variables], (_, value: unknown) =>
      typeof value === 'bigint' ? `${value}` : value,
    );

  return {
    keep(payload, { after, user }, isUsable) {
      if (!after || after === FROM_SNAPSHOT) return;
      const cursor = isUsable ? after.split(USER_SEPARATOR)[0]! : UNKNOWN;
      if (failed.push({ key: keyOf(payload), cursor, user, at: Date.now() }) > MAX_FAILED) failed.shift();
    },

    take(payload) {
      const key = failed.length > 0 && keyOf(payload);
      const index = failed.findIndex((each) => each.key === key);
      if (index < 0) return { after: null, user: '' };
      const { cursor, user, at } = failed.splice(index, 1)[0]!;
      // Somebody else may have signed in meanwhile, which only the server can tell.
      const canResume = user && cursor !== UNKNOWN && Date.now() - at <= RETRY_MS;
      if (canResume || hasOnGap) return { after: (canResume ? cursor : UNKNOWN) + USER_SEPARATOR + user, user };
      console.warn(
        'A failed subscription starts anew, and may have missed results. Give createResumingClient an onGap.',
      );
      return { after: null, user: '' };
    },
  };
}
