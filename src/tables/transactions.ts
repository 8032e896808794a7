import type { ClientSession, Db, Document, Timestamp } from 'mongodb';
import { ignore, CachedPromise } from '../base/async';
import { toError } from '../base/errors';
import { fnv1a } from '../base/fnv1a';
import { clearInterval, performance, setInterval, setTimeout } from '../base/timers';
import { type Database, READ_OPTIONS, REPLY_DEADLINE_MS } from '../database/database';
import { Code, codeOf, isAborted, isAnswer, isTransient, transient } from '../database/driver-errors';

/** A transaction that has been idle for so long is ended by whoever has to wait for it. */
const STALLED_MS = 300;
const OPTIONS = {
  readConcern: { level: 'local' },
  writeConcern: { w: 'majority' },
  readPreference: 'primary',
} as const;

/** `'conflict'`: another writer has one of the documents. `'failed'`: any other cause. Nothing was written in either case. */
export type Refusal = 'conflict' | 'failed';

/**
 * Writes to one collection of a replica set in transactions. The server replicates each document of an `updateMany` by
 * itself, and a transaction as a whole, which on three members is several times as fast.
 *
 * A process that dies or freezes in a transaction keeps its documents locked, by default for a minute or more. So each
 * transaction carries a marker, by which other processes find and end it. Where they could not, none is begun.
 */
export class Transactions {
  /** A time that has long passed, and so is harmless to wait for. `$currentOp` shows it as `afterClusterTime`. */
  readonly #marker = new CachedPromise(() => this.#probe());
  /** By `performance.now()`. */
  #searchedAt = -Infinity;

  constructor(
    private readonly database: Database,
    private readonly db: Db,
    private readonly collectionName: string,
  ) {}

  /** It rejects only if a reply was lost, so that the write may have been applied. */
  async run<T extends object>(write: (session: ClientSession) => Promise<T>): Promise<T | Refusal> {
    const marker = await this.#marker.get();
    if (!marker) return 'failed';
    const session = this.db.client.startSession({ causalConsistency: true });
    const began = performance.now();
    let result: T | undefined;
    try {
      session.advanceOperationTime(marker);
      session.startTransaction(OPTIONS);
      result = await write(session);
      await session.commitTransaction();
      return result;
    } catch (error) {
      if (result && !isAborted(error)) throw transient(toError(error).message);
      if (isTransient(error) && !isAnswer(error)) throw error;
      if (!result && codeOf(error) !== Code.WriteConflict) return 'failed';
      this.#endStalled();
      return 'conflict';
    } finally {
      if (session.inTransaction()) await session.abortTransaction().catch(ignore);
      // Another process may be about to kill the session, which must not be serving the application by then.
      const end = (): void => void session.endSession().catch(ignore);
      if (performance.now() - began < STALLED_MS) end();
      else setTimeout(end, REPLY_DEADLINE_MS).unref();
    }
  }

  /** For a write outside a transaction, which the server holds back for as long as one has its documents. */
  unblocking<T>(write: Promise<T>): Promise<T> {
    const timer = setInterval(() => this.#endStalled(), STALLED_MS + 10).unref();
    return write.finally(() => clearInterval(timer));
  }

  #endStalled(): void {
    if (performance.now() - this.#searchedAt < STALLED_MS || this.database.signal.aborted) return;
    this.#searchedAt = performance.now();
    this.#killStalledSessions().catch(ignore);
  }

  async #killStalledSessions(): Promise<void> {
    const marker = await this.#marker.get();
    if (!marker) return;
    const filter = {
      'transaction.parameters.readConcern.afterClusterTime': marker,
      'transaction.timeInactiveMicros': { $gte: STALLED_MS * 1000 },
    };
    // Other users' sessions take privileges that few have.
    const found = await this.#idleSessions(filter, true).catch(() => this.#idleSessions(filter, false));
    // An empty list would kill all of the user's sessions.
    if (found.ids.length > 0) await this.#command({ killSessions: found.ids });
  }

  /** Resolves with the marker, or with null if the server does not let us end a stalled transaction. */
  async #probe(): Promise<Timestamp | null> {
    const session = this.db.client.startSession();
    try {
      const { time } = await this.#idleSessions({ lsid: null }, false);
      await this.#command({ killSessions: [session.id] });
      // The class is that of this Db's copy of the driver.
      const Time = time.constructor as typeof Timestamp;
      return new Time({ t: 1, i: fnv1a(`${this.db.databaseName}.${this.collectionName}`) >>> 1 });
    } catch (error) {
      if (isTransient(error) || !isAnswer(error)) throw error;
      return null;
    } finally {
      session.endSession().catch(ignore);
    }
  }

  async #idleSessions(filter: Document, allUsers: boolean): Promise<{ ids: unknown[]; time: Timestamp }> {
    const pipeline = [
      { $currentOp: { allUsers, idleSessions: true } },
      { $match: { type: 'idleSession', ...filter } },
      { $limit: 100 },
      { $project: { id: '$lsid.id' } },
    ];
    const { cursor, operationTime } = await this.#command({ aggregate: 1, pipeline, cursor: {} });
    return { ids: (cursor as { firstBatch: unknown[] }).firstBatch, time: operationTime as Timestamp };
  }

  #command(command: Document): Promise<Document> {
    const options = { ...READ_OPTIONS, readConcern: undefined, signal: this.database.overdue };
    return this.database.reply(this.db.admin().command(command, options));
  }
}
