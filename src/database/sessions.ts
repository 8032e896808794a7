import type { ClientSession, MongoClient } from 'mongodb';
import { ignore } from '../base/async';
import { describe } from '../base/checks';
import { invalid, unsupported } from '../base/errors';
import { loadedModules } from '../base/loaded-modules';

/** A `ClientSession` of any copy of driver 6 or 7, such as Mongoose's. */
export interface SessionHandle {
  inTransaction(): boolean;
}

export interface SessionOption {
  /** The call takes effect only if this session's transaction commits. `null` keeps it out of `currentSession`'s. */
  session?: SessionHandle | null | undefined;
}

/** The session of `memory.transaction`. The memory storage has no change stream, so this reports the commit itself. */
export interface MemorySessionHandle extends SessionHandle {
  afterCommit(action: () => Promise<unknown>): void;
}

interface Mongoose {
  transactionAsyncLocalStorage?: { getStore(): { session?: SessionHandle & { client?: MongoClient } } | undefined };
}

export interface SessionsOptions {
  connectionDb: unknown;
  hasServer: boolean;
  client(): MongoClient | undefined;
  currentSession: (() => SessionHandle | null | undefined) | undefined;
}

/** Finds the session that a call belongs to, and keeps the calls of each session in order and in their transaction. */
export class Sessions {
  readonly #lastCalls = new WeakMap<ClientSession, Promise<unknown>>();
  /** The transaction in which the running call of each session was made. */
  readonly #transactions = new WeakMap<ClientSession, unknown>();
  #mongooses: Mongoose[] | undefined;

  constructor(private readonly options: SessionsOptions) {}

  /** Resolves a call's `session` option. Call it in the caller's async context. */
  resolve(given: SessionOption['session'], warn: (message: string) => void): ClientSession | undefined {
    if (given !== undefined) return given === null ? undefined : this.#check('session', given);
    const current = this.options.currentSession?.();
    // A timer that was set in a transaction still finds its session afterwards.
    if (current != null) return inTransaction(this.#check('The result of currentSession', current));
    if (this.#isInMongooseTransaction()) warn(IMPLICIT_TRANSACTION);
    return undefined;
  }

  /** A session takes one command at a time, so `call` waits for the calls that were made before it. */
  run<T>(session: ClientSession | undefined, call: () => Promise<T>): Promise<T> {
    if (!session) return call();
    const transaction = inTransaction(session) && transactionOf(session);
    const result = (this.#lastCalls.get(session) ?? Promise.resolve()).then(() => {
      this.#transactions.set(session, transaction);
      checkStillOpen(session, transaction);
      return call();
    });
    this.#lastCalls.set(session, result.then(ignore, ignore));
    return result;
  }

  /**
   * Returns the options for a command within `run`. If the transaction has ended, the driver would send the command
   * outside any transaction. It decides that just before it encodes the command, so the last check runs in the `toBSON`
   * of the command's comment.
   */
  optionsFor(session: ClientSession): { session: ClientSession; comment?: unknown } {
    const transaction = this.#transactions.get(session);
    const toBSON = (): string => (checkStillOpen(session, transaction), 'graphql-mongodb-events');
    toBSON();
    return transaction ? { session, comment: { toBSON } } : { session };
  }

  #check(name: string, session: SessionHandle): ClientSession {
    if (typeof session.inTransaction !== 'function')
      throw invalid(`${name} is ${describe(session)}. Pass a session from client.startSession().`);
    const isFromMemory = 'afterCommit' in session;
    if (this.options.hasServer ? !isFromMemory : isFromMemory) return session as ClientSession;
    throw unsupported(
      this.options.hasServer
        ? 'This session is from memory.transaction(), and this instance has a server. Use client.startSession().'
        : 'This session needs a MongoDB server, and createMemoryEvents has none. Use memory.transaction().',
    );
  }

  #isInMongooseTransaction(): boolean {
    for (const { transactionAsyncLocalStorage } of (this.#mongooses ??= findMongooses(this.options.connectionDb))) {
      const session = transactionAsyncLocalStorage?.getStore()?.session;
      if (session?.inTransaction() && session.client === this.options.client()) return true;
    }
    return false;
  }
}

const IMPLICIT_TRANSACTION =
  'A call was made inside a Mongoose transaction and given no session, so it takes effect even if that aborts. Give ' +
  'MongodbPubSub the option currentSession: () => mongoose.transactionAsyncLocalStorage.getStore()?.session. To stay ' +
  'outside the transaction on purpose, pass { session: null }.';

function checkStillOpen(session: ClientSession, transaction: unknown): void {
  if (!transaction || (session.inTransaction() && transactionOf(session) === transaction)) return;
  throw invalid('The transaction ended before this call had written, so it has no effect. Await it before the commit.');
}

/** The session, if it is in a transaction. */
export function inTransaction(session: ClientSession | undefined): ClientSession | undefined {
  return session?.inTransaction() ? session : undefined;
}

/** The driver's object for the current transaction. Each transaction has a new one, which tells them apart. */
export function transactionOf(session: ClientSession): unknown {
  return (session as { transaction?: unknown }).transaction;
}

/** A Mongoose connection refers to its Mongoose. For `mongoose.connection.db`, we search the loaded modules. */
function findMongooses(connectionDb: unknown): Mongoose[] {
  const { base } = (connectionDb ?? {}) as { base?: Mongoose };
  return base ? [base] : loadedModules<Mongoose>(/[\\/]mongoose[\\/]index\.js$/);
}
