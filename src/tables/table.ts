import {
  type AbstractCursor,
  type ClientSession,
  type Collection,
  type Document,
  type FindOptions,
  ObjectId,
} from 'mongodb';
import { ignore } from '../base/async';
import { toError } from '../base/errors';
import { delay } from '../base/timers';
import type { Bus } from '../bus/bus';
import { type Database, GIVE_UP_MS, limitReads, READ_OPTIONS, socketLimit } from '../database/database';
import { asAborted, Code, codeOf, explain } from '../database/driver-errors';
import { type PageLimit, readPage } from '../tables/page';
import { type Handles, type Meta, TableSetup, type TableSpec } from './table-setup';

export const BY_ID = '_id_';
/** Fewer documents are not worth the commit's round trip. */
const MIN_TRANSACTION_SIZE = 4;
/** After each transaction that has met another writer. The last is followed by a plain write, which waits its turn. */
const CONFLICT_WAITS_MS = [10, 50, 0];
/** The time that the server has for a scan at first. It is less than the wait for a reply. */
const FIRST_SCAN_MS = 4000;
const STREAM_DEADLINE_MS = 60_000;
const AFTER_UPDATE = { returnDocument: 'after', includeResultMetadata: true } as const;

/** What a command has to pass to the driver. It also has the `hint`, if one was given. */
export interface CommandOptions {
  socketTimeoutMS: number;
  maxTimeMS?: number;
  session?: ClientSession;
}

export interface RunOptions {
  /** For a command whose result a second try would change. One in the caller's session is not repeated either. */
  once?: boolean;
  /** The index to use. It is built if it is missing. */
  hint?: string;
  /** A write may have to wait for another process's transaction. */
  isWrite?: boolean;
}

/** A change of state, as a state machine gives it. */
export interface Transition {
  /** A filter. A document that does not match it stays as it is. */
  when?: Document;
  /** Update operators or a pipeline. */
  update: Document | Document[] | 'delete';
}

/** A transition for those of `ids` that match `where`. */
export interface Change {
  ids: string[];
  where?: Document;
  transition: Transition;
}

export interface ChangeOptions extends Pick<RunOptions, 'once'> {
  /** The write must take effect with no further turn of the event loop, so it cannot wait for a commit. */
  noTransaction?: boolean;
  /** A transaction that meets another writer gives up, and does not wait its turn. */
  yieldsToOthers?: boolean;
}

export interface Changed {
  /** The documents that the last try has matched. An earlier one may have matched others. */
  count: number;
  wasRepeated: boolean;
  hasYielded: boolean;
}

/** A filter, or a pipeline. */
export type Query = Document | Document[];
type QueryOptions = Omit<FindOptions, 'hint' | 'timeoutMode' | 'explain'> & Pick<RunOptions, 'hint'>;
type Command<T, Doc extends Document = Document> = (
  collection: Collection<Doc>,
  options: CommandOptions,
  on: Handles,
) => Promise<T>;

export function openTable<Doc extends Document>(bus: Bus, spec: TableSpec, warn?: (text: string) => void): Table<Doc> {
  return new Table(new TableSetup(bus, spec, warn), 'documents');
}

/** A collection beside the channel. Each command on it has a deadline. */
export class Table<Doc extends Document> {
  readonly database: Database;

  constructor(
    readonly setup: TableSetup,
    private readonly part: 'documents' | 'meta',
    readonly session?: ClientSession,
  ) {
    this.database = setup.database;
  }

  /** The collection `<channel>_meta`. */
  meta<M extends Meta>(): Table<M> {
    return new Table(this.setup, 'meta');
  }

  /** The same collection, with every command in the caller's session if there is one. */
  within(session: ClientSession | undefined): Table<Doc> {
    return session ? new Table(this.setup, this.part, session) : this;
  }

  /** Resolves when the table can be used and the database's clock can be read. */
  async ready(): Promise<void> {
    await this.database.retry(() => Promise.all([this.setup.handles.get(), this.database.clock.sync()]));
  }

  /** Sends a short command, and repeats it through transient failures. */
  async run<T, Of extends Document = Doc>(
    command: Command<T, Of>,
    { once, hint, isWrite }: RunOptions = {},
  ): Promise<T> {
    const { database, setup, session } = this;
    const send = async (deadlineMs: number): Promise<T> => {
      const on = setup.handles.value ?? (await setup.handles.get());
      const options = {
        ...socketLimit(on.server.db, deadlineMs),
        ...(hint && { hint }),
        ...(session && database.sessions.optionsFor(session)),
      };
      const sent = command(on[this.part] as unknown as Collection<Of>, options, on);
      return (isWrite && on.transactions?.unblocking(sent)) || sent;
    };
    const sendOnce = async (): Promise<T> => {
      if (!setup.handles.value) await database.retry(() => setup.handles.get());
      return database.reply(send(GIVE_UP_MS), GIVE_UP_MS).catch((error: unknown) => {
        // The caller's withTransaction needs the driver's own error to know that it should try again.
        throw (session?.inTransaction() && asAborted(error)) || explain(error);
      });
    };
    const sendAsAsked = once || session ? sendOnce : (): Promise<T> => database.retry(send);
    try {
      return await sendAsAsked();
    } catch (error) {
      if (!hint || !lacksIndex(error)) throw error;
      await setup.restoreIndex(hint);
      return sendAsAsked();
    }
  }

  /**
   * For a read that may take long. The server is told to answer within a time, which grows for as long as it answers
   * that this was not enough. So a slow read goes on, and a silent connection is given up. The `hint` only saves time,
   * and is left out if its index may not be built. With `what`, a result that would endanger the process is refused.
   */
  async scan<T = Doc>(query: Query, { what, fix, hint, ...shape }: QueryOptions & PageLimit = {}): Promise<T[]> {
    if (this.session) return this.find(query, shape);
    for (let maxTimeMS = FIRST_SCAN_MS; ;) {
      const options = { ...shape, maxTimeMS, ...(hint && { hint }) };
      const read = (deadlineMs: number): Promise<T[]> =>
        readPage(this.#read<T>(query, options, deadlineMs + maxTimeMS - FIRST_SCAN_MS), { what, fix });
      try {
        return await this.database.retry(read, { hasOwnDeadlines: true });
      } catch (error) {
        if (codeOf(error) === Code.MaxTimeMSExpired) maxTimeMS *= 8;
        else if (!hint || !lacksIndex(error)) throw error;
        else if (!(await this.setup.restoreForSpeed(hint))) hint = undefined;
      }
    }
  }

  /** The matches one by one, for a reader that takes its time. A failure is not retried. */
  async *stream<T = Doc>(query: Query, options: QueryOptions & { hint: string }): AsyncGenerator<T> {
    try {
      yield* this.#read<T>(query, options, STREAM_DEADLINE_MS);
    } catch (error) {
      if (!lacksIndex(error)) throw error;
      await this.setup.restoreIndex(options.hint);
      yield* this.#read<T>(query, options, STREAM_DEADLINE_MS);
    }
  }

  findOne(filter: Document, projection?: Document): Promise<Doc | null> {
    return this.run((collection: Collection, options) => collection.findOne<Doc>(filter, { ...options, projection }));
  }

  /** For few matches, or small ones. */
  find<T = Doc>(query: Query, { hint, ...shape }: QueryOptions = {}): Promise<T[]> {
    const command: Command<T[]> = (collection, options) =>
      openCursor<T>(collection, query, { ...shape, batchSize: 100_000, ...options }).toArray();
    return this.run(command, { hint });
  }

  /**
   * Reads as many matches as fit into one reply of 16 MiB. The driver decodes a plain command's reply in one go, where
   * a cursor parses each document twice.
   */
  findBatch<T = Doc>(filter: Document, query: QueryOptions & { hint: string; limit: number }): Promise<T[]> {
    const { readConcern, ...decoding } = READ_OPTIONS;
    const command: Command<T[]> = async ({ collectionName }, _, { server }) => {
      const find = { find: collectionName, filter, ...query, batchSize: query.limit, singleBatch: true, readConcern };
      const options = { ...decoding, signal: this.database.overdue };
      return ((await server.db.command(find, options)).cursor as { firstBatch: T[] }).firstBatch;
    };
    return this.run(command, { hint: query.hint });
  }

  /** Updates one document and reads it back, in one command. `updateFor` is called for each try. */
  async findAndUpdate(filter: Document, updateFor: () => Query, more: Document = {}): Promise<Doc | undefined> {
    const command: Command<{ value: unknown }> = (collection, options) =>
      collection.findOneAndUpdate(filter, updateFor(), { ...options, ...more, ...AFTER_UPDATE });
    return ((await this.run(command, { isWrite: true })).value as Doc | null) ?? undefined;
  }

  /** Applies transitions. On a replica set, a batch is one transaction if it can be, and so one replicated write. */
  change(changes: Change[], { once, noTransaction, yieldsToOthers }: ChangeOptions = {}): Promise<Changed> {
    const statements = changes.map((change) => statementOf(change, once)) as never[];
    const isBatch = !noTransaction && changes.reduce((sum, { ids }) => sum + ids.length, 0) >= MIN_TRANSACTION_SIZE;
    let tries = 0;
    const command: Command<Changed> = async (collection, options, { transactions }) => {
      // A repeat may meet our own first try, and has to wait for it.
      const wasRepeated = ++tries > 1;
      const write = async (session = this.session): Promise<Changed> => {
        const written = await collection.bulkWrite(statements, { ...options, session, ordered: false });
        return { count: written.matchedCount + written.deletedCount, wasRepeated, hasYielded: false };
      };
      if (!transactions || this.session) return write();
      for (const waitMs of isBatch && !wasRepeated ? CONFLICT_WAITS_MS : []) {
        const outcome = await transactions.run(write);
        if (typeof outcome !== 'string') return outcome;
        if (outcome === 'failed') break;
        if (yieldsToOthers) return { count: 0, wasRepeated, hasYielded: true };
        await delay(waitMs);
      }
      return transactions.unblocking(write());
    };
    return this.run(command, { once });
  }

  /** As `change`, for one transition. Resolves with the number of documents that it matched. */
  async apply(ids: string[], transition: Transition, where?: Document, options?: ChangeOptions): Promise<number> {
    return ids.length === 0 ? 0 : (await this.change([{ ids, where, transition }], options)).count;
  }

  /** A cursor's documents, with a deadline for each reply. */
  async *#read<T>(query: Query, options: QueryOptions, deadlineMs: number): AsyncGenerator<T> {
    const on = await this.database.reply(this.setup.handles.get());
    const limit = socketLimit(on.server.db, deadlineMs);
    const cursor = openCursor<T>(on[this.part], query, { ...options, ...limit });
    limitReads(cursor, limit);
    try {
      while (cursor.bufferedCount() > 0 || (await this.database.reply(cursor.hasNext(), deadlineMs)))
        yield cursor.readBufferedDocuments(1)[0]!;
    } finally {
      cursor.close().catch(ignore);
    }
  }
}

/**
 * An id as text, which any copy of the driver takes. It rises within a process: that orders work which is due together,
 * and keeps a batch together in the indexes, where random ids cost a third more.
 */
export function newId(): string {
  return new ObjectId().toHexString();
}

export function idsOf(docs: readonly { _id: string }[]): string[] {
  return docs.map(({ _id }) => _id);
}

/** A filter that both match. */
export function both(a: Document | undefined, b: Document | undefined): Document {
  return a && b && Object.keys(a).some((field) => field in b) ? { $and: [a, b] } : { ...a, ...b };
}

function openCursor<T>(collection: Collection, query: Query, options: QueryOptions): AbstractCursor<T> {
  const cursor = Array.isArray(query) ? collection.aggregate(query, options) : collection.find(query, options);
  return cursor as AbstractCursor as AbstractCursor<T>;
}

function statementOf({ ids, where, transition: { when, update } }: Change, once = false): Document {
  const target = { filter: { ...both(where, when), _id: ids.length === 1 ? ids[0] : { $in: ids } }, hint: BY_ID };
  // The driver repeats a write of one document after a lost reply, and still gets its true count.
  const number = once && ids.length === 1 ? 'One' : 'Many';
  return update === 'delete' ? { [`delete${number}`]: target } : { [`update${number}`]: { ...target, update } };
}

function lacksIndex(error: unknown): boolean {
  return toError(error).message.includes('hint provided');
}
