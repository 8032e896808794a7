// Errors are told apart by name and code, never by class: a Db may come from another copy of the driver.
import { MongodbEventsError, toError } from '../base/errors';

export const Code = {
  NamespaceNotFound: 26,
  CursorNotFound: 43,
  NamespaceExists: 48,
  MaxTimeMSExpired: 50,
  CappedPositionLost: 136,
  QueryPlanKilled: 175,
  CursorKilled: 237,
  ChangeStreamFatalError: 280,
  ChangeStreamHistoryLost: 286,
  CollectionUUIDMismatch: 361,
  DuplicateKey: 11000,
  Interrupted: 11601,
} as const;

/** The network, a shutdown, an election or a conflict with a concurrent change to the collection. */
const TRANSIENT_CODES = new Set<unknown>([
  ...[6, 7, 89, 91, 112, 134, 189, 262, 276, 9001, 10107, 11600, 11602, 13435, 13436],
  Code.QueryPlanKilled,
  Code.CollectionUUIDMismatch,
]);
const TRANSIENT_NAMES = /Network|PoolCleared|ServerSelection|WaitQueueTimeout|ServerClosed|TopologyClosed|^Transient$/;

export function codeOf(error: unknown): unknown {
  // A client with `promoteValues: false` gives an Int32.
  return (error as { code?: { valueOf(): unknown } } | undefined)?.code?.valueOf();
}

/** A failure that we noticed ourselves and that another try may cure. */
export function transient(message: string): Error {
  return Object.assign(new Error(message), { name: 'Transient' });
}

export function isTransient(error: unknown): boolean {
  // The driver sometimes lets a socket's own error through.
  const isSocketError = /^(E[A-Z]+|ERR_(STREAM|SOCKET)_.*)$/.test(String(codeOf(error)));
  return isSocketError || TRANSIENT_CODES.has(codeOf(error)) || TRANSIENT_NAMES.test(nameOf(error));
}

/** A bulk write wraps whatever stopped it, a lost connection too. */
function nameOf(error: unknown): string {
  const { name, errorResponse } = toError(error) as Error & { errorResponse?: { name?: string } };
  return (name === 'MongoBulkWriteError' && errorResponse?.name) || String(name);
}

/** The driver has already looked for a server for as long as its user wants to wait. */
export function isServerMissing(error: unknown): boolean {
  return nameOf(error).endsWith('ServerSelectionError');
}

/** The application closed its client. Retries must not keep the process alive after that. */
export function isClientClosed(error: unknown): boolean {
  return /^Mongo(NotConnected|ClientClosed|ExpiredSession)Error$/.test(nameOf(error));
}

/** Turns a transient failure that lasted too long into an error for the user. Others stay as they are. */
export function explain(error: unknown): Error {
  if (!isTransient(error)) return toError(error);
  return new MongodbEventsError(
    'TIMEOUT',
    `MongoDB is not reachable (${hideCredentials(toError(error).message)}). ` +
      'Check that it is running, and that the address in uri, MONGODB_URI or connectionDb is right.',
    { cause: error },
  );
}

function hideCredentials(text: string): string {
  return text.replace(/(mongodb(?:\+srv)?:\/\/)\S*@/g, '$1***@');
}

/** The server ended a cursor, and will open another. */
export function isCursorLost(error: unknown): boolean {
  return [Code.CursorNotFound, Code.CursorKilled, Code.Interrupted].includes(codeOf(error) as never);
}

/** The driver refuses a whole command for one value, such as an ObjectId of another major version of itself. */
export function isBsonError(error: unknown): boolean {
  return nameOf(error).startsWith('BSON');
}
