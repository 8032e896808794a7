// Errors are told apart by name, code and label, never by class: a Db may come from another copy of the driver.
import { MongodbEventsError, toError } from '../base/errors';
import {
  NETWORK_CODES,
  OVERLOAD_CODES,
  OVERLOAD_LABEL,
  TRANSIENT_CODES,
  TRANSIENT_LABELS,
  UNSUPPORTED_CODES,
} from './error-categories';

export const Code = {
  Unauthorized: 13,
  TypeMismatch: 14,
  Overflow: 15,
  AuthenticationFailed: 18,
  NamespaceNotFound: 26,
  CursorNotFound: 43,
  NamespaceExists: 48,
  MaxTimeMSExpired: 50,
  WriteConflict: 112,
  CappedPositionLost: 136,
  CursorKilled: 237,
  ChangeStreamFatalError: 280,
  ChangeStreamHistoryLost: 286,
  DuplicateKey: 11000,
  Interrupted: 11601,
} as const;

const TRANSIENT_NAMES =
  /Network|PoolCleared|ServerSelection|WaitQueueTimeout|OperationTimeout|ServerClosed|TopologyClosed|^Transient$/;
const WRAPPED_NAMES: [message: RegExp, name: string][] = [
  [/bson|^key .* must not/i, 'BSONError'],
  [/^Client must be connected/, 'MongoNotConnectedError'],
  [/connection|socket|^(Topology|Server) is closed/i, 'MongoNetworkError'],
];
const TOO_DEEP = /nest(ed|ing)/;

export function codeOf(error: unknown): unknown {
  // A client with `promoteValues: false` gives an Int32.
  return (error as { code?: { valueOf(): unknown } } | undefined)?.code?.valueOf();
}

/** Creates an error for a failure that we noticed ourselves and that a retry may fix. */
export function transient(message: string): Error {
  return Object.assign(new Error(message), { name: 'Transient' });
}

export function isTransient(error: unknown): boolean {
  // The driver sometimes lets a socket's own error through.
  const isSocketError = /^(E[A-Z]+|ERR_(STREAM|SOCKET)_.*)$/.test(String(codeOf(error)));
  return (
    isSocketError ||
    TRANSIENT_CODES.has(codeOf(error)) ||
    TRANSIENT_NAMES.test(nameOf(error)) ||
    hasTransientLabel(error)
  );
}

function hasTransientLabel(error: unknown): boolean {
  const labels = labelsOf(error);
  // The driver also resets its pool when a handshake is refused, as for a wrong password.
  if (labels.includes('ResetPool') && !labels.includes('HandshakeError')) return true;
  return TRANSIENT_LABELS.some((label) => labels.includes(label));
}

function labelsOf(error: unknown): string[] {
  type Labelled = { errorLabels?: string[]; errorResponse?: Labelled } | undefined;
  return [(error as Labelled)?.errorLabels ?? [], (error as Labelled)?.errorResponse?.errorLabels ?? []].flat();
}

/** A transaction that ends with this error has surely not committed. */
export function isAborted(error: unknown): boolean {
  return labelsOf(error).includes('TransientTransactionError');
}

/**
 * For a command that failed in a transaction: returns the error if retrying the transaction may help. The driver omits
 * the label when a connection breaks while it is being opened, so this adds it.
 */
export function asAborted(error: unknown): Error | undefined {
  if (nameOf(error) === 'MongoNetworkError')
    (error as { addErrorLabel?(label: string): void }).addErrorLabel?.('TransientTransactionError');
  return isAborted(error) ? toError(error) : undefined;
}

export function isOverloaded(error: unknown): boolean {
  return OVERLOAD_CODES.has(codeOf(error)) || labelsOf(error).includes(OVERLOAD_LABEL);
}

/** Whether the server has said how the command ended. A router that lost its connection to a shard does not know. */
export function isAnswer(error: unknown): boolean {
  return typeof codeOf(error) === 'number' && !NETWORK_CODES.has(codeOf(error));
}

/** Whether the server lacks a feature. Hosted services use different codes, but their messages usually name it. */
export function isUnsupported(error: unknown, feature: RegExp): boolean {
  if (!isAnswer(error) || isTransient(error) || codeOf(error) === Code.Unauthorized) return false;
  return UNSUPPORTED_CODES.has(codeOf(error)) || feature.test(toError(error).message);
}

/** The error for a failure that a reply reports for one of its writes, or for its write concern. */
export function serverError({ code, errmsg }: { code: number; errmsg?: string }, errorLabels?: string[]): Error {
  return Object.assign(new Error(errmsg), { name: 'MongoServerError', code, errorLabels });
}

/** The name of the underlying error. A bulk write wraps any failure, even a lost connection, in its own class. */
function nameOf(error: unknown): string {
  const { name, message, errorResponse } = toError(error) as Error & { errorResponse?: { name?: string } };
  if (name !== 'MongoBulkWriteError') return String(name);
  if (errorResponse) return errorResponse.name ?? name;
  // Drivers before 6.5 keep only the cause's message and fields. An error of the server has a number as its code.
  if (typeof codeOf(error) === 'number') return name;
  if ('reason' in (error as object)) return 'MongoServerSelectionError';
  return WRAPPED_NAMES.find(([text]) => text.test(message))?.[1] ?? name;
}

/** Whether the driver has already searched for a server for its whole `serverSelectionTimeoutMS`. */
export function isServerMissing(error: unknown): boolean {
  return nameOf(error).endsWith('ServerSelectionError');
}

/** The application closed its client. Retries must not keep the process alive after that. */
export function isClientClosed(error: unknown): boolean {
  return /^Mongo(NotConnected|ClientClosed|ExpiredSession)Error$/.test(nameOf(error));
}

/** Turns a transient failure that lasted too long into a `TIMEOUT` for the user. Other errors keep their code. */
export function explain(error: unknown): Error {
  if (!isTransient(error)) return explainRefusal(error);
  if (isOverloaded(error) && isAnswer(error)) {
    const message = `MongoDB is overloaded (${toError(error).message}). Send it less, or give it more capacity.`;
    return new MongodbEventsError('TIMEOUT', message, { cause: error });
  }
  return new MongodbEventsError(
    'TIMEOUT',
    `MongoDB is not reachable (${hideCredentials(toError(error).message)}). ` +
      'Check that it is running, and that the address in uri, MONGODB_URI or connectionDb is right.',
    { cause: error },
  );
}

/** Rewords the server's error for a document that is nested too deeply, which names neither the payload nor a fix. */
export function explainRefusal(error: unknown): Error {
  if (!isTooDeep(error)) return toError(error);
  const errmsg =
    'The payload is nested more deeply than this server allows. Flatten it, or give MongodbPubSub a serializer that ' +
    'makes text of it.';
  return Object.assign(serverError({ code: Code.Overflow, errmsg }), { cause: error });
}

function isTooDeep(error: unknown): boolean {
  return codeOf(error) === Code.Overflow && TOO_DEEP.test(toError(error).message);
}

export function hideCredentials(text: string): string {
  return text.replace(/(mongodb(?:\+srv)?:\/\/)\S*@/g, '$1***@');
}

/** Whether the server has killed a cursor. Opening another will work. */
export function isCursorLost(error: unknown): boolean {
  return [Code.CursorNotFound, Code.CursorKilled, Code.Interrupted].includes(codeOf(error) as never);
}

/**
 * Whether one value has failed a command that may hold others. The driver refuses an ObjectId of another major version,
 * and the server refuses a document that is nested too deeply. In the second case the others may have been written.
 */
export function isBsonError(error: unknown): boolean {
  return nameOf(error).startsWith('BSON') || isTooDeep(error);
}
