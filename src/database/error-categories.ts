// The server's codes for temporary failures. We need the list because the server labels such errors only for some
// commands, and never for a single write in a batch.

const NETWORK = [6, 7, 89, 202, 317, 384, 9001];
const NO_PRIMARY = [91, 133, 134, 189, 10058, 10107, 11600, 11602, 13435, 13436];
/** A router's map of the cluster was out of date. */
const STALE_ROUTE = [63, 150, 234, 249, 13388];
/** A lock, a concurrent change to the collection or the cluster, or the server's own time limit. */
const CONFLICT = [24, 46, 112, 175, 262, 276, 358, 361, 406, 412, 453, 50915, 91331, 10045600];
const OVERLOAD = [365, 402, 407, 433, 449, 450, 462, 463, 473];

export const NETWORK_CODES: ReadonlySet<unknown> = new Set(NETWORK);
export const OVERLOAD_CODES: ReadonlySet<unknown> = new Set(OVERLOAD);
export const TRANSIENT_CODES: ReadonlySet<unknown> = new Set(
  [NETWORK, NO_PRIMARY, STALE_ROUTE, CONFLICT, OVERLOAD].flat(),
);

export const OVERLOAD_LABEL = 'SystemOverloadedError';
export const TRANSIENT_LABELS = ['RetryableWriteError', 'ResumableChangeStreamError', 'RetryableError', OVERLOAD_LABEL];

/**
 * How a server, or a service that imitates one, says that it lacks a command or a field: not parsed, an invalid option,
 * not supported, not implemented, DocumentDB's code, outside the Stable API, Atlas's code, an unknown field.
 */
export const UNSUPPORTED_CODES: ReadonlySet<unknown> = new Set([9, 72, 115, 238, 303, 323, 8000, 40415]);
