import { setMaxListeners } from 'node:events';
import type { Collection, CollectionInfo, CollectionOptions, Db, Document, MongoClient, ObjectId } from 'mongodb';
import { settleWithin, CachedPromise, sleep, within } from '../base/async';
import { closed, toError, unsupported } from '../base/errors';
import { realTime, type Time } from '../base/time';
import { performance } from '../base/timers';
import { type Clock, SampledClock } from './clock';
import { type Connection, connectionFor } from './connection';
import { explain, explainRefusal, isServerMissing, isTransient, transient } from './driver-errors';
import { findLiveConnection } from './live-connection';
import { retryDelayMs } from './retry-delay';
import { Sessions, type SessionsOptions } from './sessions';
import { watchPrimary, whyUnreachable } from './topology';

/** A connection can go silent without closing. After this long we retry on another, with twice the deadline. */
export const REPLY_DEADLINE_MS = 5000;
export const GIVE_UP_MS = 30_000;
/** The driver closes a silent connection this long after we have stopped waiting for its reply. */
const SOCKET_GRACE_MS = 250;
const CLOSE_DEADLINE_MS = 2000;

/** What we read must not depend on how the application set up its client. */
export const READ_OPTIONS = {
  readPreference: 'primary',
  // With `majority`, a tailable cursor before MongoDB 7 wakes up to a second late.
  readConcern: { level: 'local' },
  raw: false,
  // With the default `{}`, the driver finds the inherited `constructor`, and leaves arrays of that name undecoded.
  fieldsAsRaw: Object.create(null) as Document,
  promoteValues: true,
  promoteLongs: true,
  promoteBuffers: false,
  useBigInt64: false,
  // With these two, no stored document can fail to decode.
  bsonRegExp: true,
  enableUtf8Validation: false,
} as const satisfies CollectionOptions;

export interface Server {
  db: Db;
  /** Behind a load balancer there are routers too, so that counts as sharded. */
  kind: 'standalone' | 'replica-set' | 'sharded';
  wireVersion: number;
  strictApi: boolean;
  /** The class of the driver copy that `db` belongs to. It refuses BSON values of another major version. */
  ObjectId: typeof ObjectId;
}

export interface DatabaseTarget {
  connectionDb?: unknown;
  uri?: unknown;
  currentSession?: SessionsOptions['currentSession'];
}

/** The timers and the database clock that `/memory` uses instead of the real ones. */
export interface InMemoryRuntime {
  time: Time;
  clock: Clock;
}

/** Options that only the library's own entry points pass. */
export interface DatabaseMode {
  /** Creates no collection, index or marker. The command line uses only what the application has set up. */
  skipSetup?: boolean;
  /** Set when `connectionDb` is the memory storage. */
  runtime?: InMemoryRuntime;
}

interface RetryOptions {
  onFailure?: (error: unknown) => void;
  /** The operation sends several commands, and applies the deadline to each. */
  hasOwnDeadlines?: boolean;
}

interface Hello {
  setName?: string;
  msg?: string;
  maxWireVersion: number;
  localTime: Date;
  topologyVersion?: { processId: ObjectId };
}

/** Connects to the application's database, keeps its clock, and notices when another server becomes primary. */
export class Database {
  readonly clock: Clock;
  readonly time: Time;
  /**
   * Increases at each new primary. Within one epoch, documents keep their order. Behind a router it does not change.
   */
  epoch = 0;
  readonly skipSetup: boolean;
  /** False for the memory storage. */
  readonly hasServer: boolean;
  readonly sessions: Sessions;
  /** Called when a reply is overdue or the driver loses the primary. Either may be the start of an outage. */
  onTrouble: (() => void) | undefined;

  readonly #connection: Connection;
  readonly #lifetime = new AbortController();
  readonly #server = new CachedPromise(
    () => this.#connect(),
    (server) => this.isCurrent(server),
  );
  readonly #listeners = new Set<() => void>();
  #client: MongoClient | undefined;
  #unwatch: (() => void) | undefined;
  #probe: Promise<void> | undefined;
  #overdue = newOverdue();

  constructor(target: DatabaseTarget, { skipSetup = false, runtime }: DatabaseMode = {}) {
    this.#connection = connectionFor(target);
    this.skipSetup = skipSetup;
    this.hasServer = !runtime;
    this.time = runtime?.time ?? realTime;
    this.clock = runtime?.clock ?? new SampledClock(() => this.#askTime());
    const { connectionDb, currentSession } = target;
    const client = (): MongoClient | undefined => this.#connection.client();
    this.sessions = new Sessions({ connectionDb, currentSession, client, hasServer: this.hasServer });
  }

  /** Refuses a feature that the memory storage cannot have. */
  needServer(feature: string): void {
    if (this.hasServer) return;
    throw unsupported(
      `${feature} needs a MongoDB server, and createMemoryEvents has none. Leave it out, or test this on a real server.`,
    );
  }

  /** Aborts on `close`. */
  get signal(): AbortSignal {
    return this.#lifetime.signal;
  }

  /**
   * Pass it to `db.command`, which takes no `socketLimit`. It aborts when any reply is overdue, and from 6.13 the
   * driver then closes the connection. So the command must be safe to repeat.
   */
  get overdue(): AbortSignal {
    return this.#overdue.signal;
  }

  /** The server, once it has answered. */
  get reached(): Server | undefined {
    return this.#server.value;
  }

  server(): Promise<Server> {
    return this.#server.get();
  }

  /** Whether collections from this `Server` are still usable. They are not after Mongoose has reconnected. */
  isCurrent({ db }: Server): boolean {
    return db.client === this.#connection.client();
  }

  /** The host that the client was given, or the first of several. */
  get address(): { host: string; port?: number | undefined } | undefined {
    const { srvHost, hosts } = this.#connection.client()?.options ?? {};
    const host = srvHost ?? hosts?.[0]?.host ?? hosts?.[0]?.socketPath;
    return host === undefined ? undefined : { host, port: srvHost ? undefined : hosts![0]!.port };
  }

  onNewEpoch(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  }

  /** Waits for one reply, but not forever and not past `close`. */
  reply<T>(operation: Promise<T>, deadlineMs = REPLY_DEADLINE_MS): Promise<T> {
    return within(operation, this.hasServer ? deadlineMs : Infinity, () => this.noReply(deadlineMs), this.signal);
  }

  /** The error for a reply that is overdue. Await `probed` before the next try. */
  noReply(deadlineMs: number): Error {
    const error = this.overdueError(deadlineMs);
    this.#overdue.abort(error);
    this.#overdue = newOverdue();
    this.onTrouble?.();
    return error;
  }

  /** Says why a reply is overdue. If the driver knows no reason, this starts the search for a connection that answers. */
  overdueError(deadlineMs: number): Error {
    const cause = this.#client && whyUnreachable(this.#client);
    const db = this.#server.value?.db;
    if (db && !cause) this.#probe ??= findLiveConnection(db, this.signal).then(() => (this.#probe = undefined));
    return transient(cause ?? `no reply within ${deadlineMs} ms`);
  }

  /** Resolves when the search for a connection that answers is over, if one is under way. */
  async probed(): Promise<void> {
    await this.#probe;
  }

  /**
   * Repeats an idempotent operation through transient failures. It gives up with `TIMEOUT` after 30 s, or when the
   * driver has found no server within its `serverSelectionTimeoutMS`. The operation is told the deadline of each try.
   */
  async retry<T>(operation: (deadlineMs: number) => Promise<T>, options: RetryOptions = {}): Promise<T> {
    const started = performance.now();
    for (let failures = 1; ; failures++) {
      this.signal.throwIfAborted();
      const leftMs = Math.ceil(GIVE_UP_MS - (performance.now() - started));
      const deadlineMs = Math.max(1000, Math.min(leftMs, REPLY_DEADLINE_MS * 2 ** (failures - 1)));
      try {
        return await this.reply(operation(deadlineMs), options.hasOwnDeadlines ? Infinity : deadlineMs);
      } catch (error) {
        if (!isTransient(error)) throw explainRefusal(error);
        options.onFailure?.(error);
        if (isServerMissing(error) || performance.now() - started >= GIVE_UP_MS) throw explain(error);
        await Promise.all([sleep(retryDelayMs(error, failures), this.signal), this.probed()]);
      }
    }
  }

  async close(): Promise<void> {
    this.#lifetime.abort(closed('MongodbPubSub'));
    this.#unwatch?.();
    const client = this.#connection.ownClient;
    if (client) await settleWithin(client.close(), CLOSE_DEADLINE_MS);
  }

  async #connect(): Promise<Server> {
    const db = withoutTimeout(await this.#connection.db(this.signal));
    this.signal.throwIfAborted();
    if (db.client !== this.#client) this.#watch(db.client);
    const hello = await this.#hello(db);
    const sampleId: unknown = hello.topologyVersion?.processId ?? db.options?.pkFactory?.createPk();
    return {
      db,
      kind:
        hello.msg === 'isdbgrid' || db.client.options.loadBalanced
          ? 'sharded'
          : hello.setName
            ? 'replica-set'
            : 'standalone',
      wireVersion: hello.maxWireVersion,
      strictApi: db.client.options.serverApi?.strict === true,
      ObjectId: (sampleId as ObjectId).constructor as typeof ObjectId,
    };
  }

  #watch(client: MongoClient): void {
    const beginEpoch = (): void => {
      this.epoch++;
      this.clock.forget();
      for (const listener of [...this.#listeners]) listener();
    };
    // Mongoose has made a new client. An election may have happened in between, with no event.
    if (this.#client) beginEpoch();
    this.#client = client;
    this.#unwatch?.();
    this.#unwatch = watchPrimary(client, { found: beginEpoch, lost: () => this.onTrouble?.() });
  }

  async #askTime(): Promise<{ time: Date; routed: boolean }> {
    const { db, kind } = await this.server();
    return { time: (await this.#hello(db)).localTime, routed: kind === 'sharded' };
  }

  #hello(db: Db): Promise<Hello> {
    const ask = (): Promise<Hello> =>
      db.command({ hello: 1 }, { promoteValues: true, signal: this.overdue }) as Promise<Hello>;
    const askUnlessStuck = (afterStuck: () => Promise<Hello>): Promise<Hello> =>
      ask().catch((error: unknown) => {
        if (toError(error).name !== 'MongoTopologyClosedError' || this.signal.aborted) throw error;
        return afterStuck();
      });
    // A client whose first connect failed stays stuck until connect() is called again. One that its owner is closing
    // gives the same error, but only once, and must stay closed.
    return this.reply(askUnlessStuck(() => askUnlessStuck(() => db.client.connect().then(ask))));
  }
}

function newOverdue(): AbortController {
  const controller = new AbortController();
  setMaxListeners(0, controller.signal);
  return controller;
}

/**
 * Our operations have deadlines of their own. Under a client's `timeoutMS` the driver would cut waiting cursors short,
 * replace our `maxTimeMS`, and refuse a bulk write inside `withTransaction`.
 */
function withoutTimeout(db: Db): Db {
  if (db.options?.timeoutMS == null) return db;
  const options = { ...db.options, timeoutMS: undefined };
  return db.client.db(db.databaseName, options);
}

/**
 * Makes the driver close the connection of a command that we gave up on. Otherwise it would never return to the pool.
 */
export function socketLimit({ client }: Db, deadlineMs: number): { socketTimeoutMS: number } {
  return { socketTimeoutMS: Math.min(client.options.socketTimeoutMS || Infinity, deadlineMs + SOCKET_GRACE_MS) };
}

/** Applies `socketLimit` to a cursor's `getMore` commands. The driver has no option for that, but forwards these. */
export function limitReads(cursor: unknown, limit: { socketTimeoutMS: number }): void {
  const options = (cursor as { cursorOptions?: object } | undefined)?.cursorOptions;
  if (options) Object.assign(options, limit);
}

export function collectionOf<T extends Document = Document>(db: Db, name: string): Collection<T> {
  return db.collection<T>(name, READ_OPTIONS);
}

export async function findCollection(db: Db, name: string): Promise<CollectionInfo | undefined> {
  const options = { ...READ_OPTIONS, readConcern: undefined, nameOnly: false } as const;
  return (await db.listCollections({ name }, options).toArray())[0];
}

/** By default an index build waits for every member, so it never ends while one is down. */
export function indexQuorum({ kind }: Server): { commitQuorum?: 'majority' } {
  return kind === 'standalone' ? {} : { commitQuorum: 'majority' };
}
