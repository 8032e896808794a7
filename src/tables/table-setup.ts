import type { Collection, Document, IndexDescription } from 'mongodb';
import { ignore, settleWithin, CachedPromise } from '../base/async';
import { newerFormat } from '../base/errors';
import type { Bus } from '../bus/bus';
import {
  type Database,
  indexQuorum,
  READ_OPTIONS,
  REPLY_DEADLINE_MS,
  type Server,
  socketLimit,
} from '../database/database';
import { Code, codeOf, explain } from '../database/driver-errors';
import { isAnyTransactionOpen } from '../tables/after-transaction';
import { Transactions } from './transactions';

const SET_UP_DEADLINE_MS = 30_000;
const BUILD_DEADLINE_MS = 10 * 60_000;
/** After this, a read goes without the index that would speed it up, and the build goes on. */
const BUILD_WAIT_MS = 5000;

/** What holds for a table as a whole. Each has one such document in the collection `<channel>_meta`. */
export interface Meta {
  _id: string;
  v: number;
}

export interface TableSpec {
  /** Follows the channel's name in the collection's. */
  suffix: string;
  version: number;
  /** A document that has any field of a sparse index must have its last. A unique index must be partial. */
  indexes: IndexDescription[];
  /** Each list is built when a command first hints at one of its indexes, so only those who use a feature pay for it. */
  onDemand?: IndexDescription[][];
}

export interface Handles {
  server: Server;
  documents: Collection;
  meta: Collection;
  /** On a replica set. The strict Stable API and routers have no way to end a stalled one. */
  transactions: Transactions | undefined;
}

/** Checks a collection's format version, and keeps its indexes in place. */
export class TableSetup {
  readonly database: Database;
  readonly handles = new CachedPromise(
    () => this.#open(),
    ({ server }) => this.database.isCurrent(server),
  );
  readonly #channelName: string;
  /** By name: the build of an index of `buildForSpeed`, or `null` once that has succeeded. */
  readonly #builds = new Map<string, Promise<void> | null>();

  constructor(
    bus: Bus,
    readonly spec: TableSpec,
    private readonly warn: (message: string) => void = ignore,
  ) {
    this.database = bus.database;
    this.#channelName = bus.channel.settings.name;
  }

  /** Has the indexes made again before the next use, in case the collection was dropped. */
  forget(): void {
    this.handles.forget();
    this.#builds.clear();
  }

  /** The error for a document that a later release has written. */
  newerFormat({ v }: { v: unknown }): Error | undefined {
    if (!Number.isInteger(v) || (v as number) <= this.spec.version) return undefined;
    return newerFormat(`Data in "${this.#channelName}_${this.spec.suffix}"`, v);
  }

  checkVersion(doc: { v: unknown }): void {
    const error = this.newerFormat(doc);
    if (error) throw error;
  }

  /**
   * Whether an index that only saves time may be built now. A build waits for open transactions and holds up all reads
   * meanwhile, so one that awaits our caller would never end.
   */
  get #mayBuildForSpeed(): boolean {
    return !this.database.skipSetup && !isAnyTransactionOpen();
  }

  /** Builds an index that the server has reported missing. The collection may have been dropped, so the usual ones too. */
  async restoreIndex(name: string): Promise<void> {
    const { indexes, onDemand = [] } = this.spec;
    const list = onDemand.find((each) => each.some((index) => index.name === name));
    if (!list) this.#builds.clear();
    await this.#build(list && this.database.skipSetup ? list : [...indexes, ...(list ?? [])]);
  }

  /** As `restoreIndex`, for one that only saves time. Resolves with false if it may not be built. */
  async restoreForSpeed(name: string): Promise<boolean> {
    try {
      if (!this.#mayBuildForSpeed) return false;
      await this.restoreIndex(name);
      return true;
    } catch (error) {
      if (codeOf(error) === Code.Unauthorized) return false;
      throw error;
    }
  }

  /** Builds indexes that only save time, once each. It never fails. */
  async buildForSpeed(indexes: IndexDescription[]): Promise<void> {
    if (!this.#mayBuildForSpeed) return;
    const missing = indexes.filter(({ name }) => !this.#builds.has(name!));
    if (missing.length > 0) {
      const building = this.#build(missing).then(
        () => missing.forEach(({ name }) => this.#builds.set(name!, null)),
        () => missing.forEach(({ name }) => this.#builds.delete(name!)),
      );
      for (const { name } of missing) this.#builds.set(name!, building);
    }
    const builds = indexes.flatMap(({ name }) => this.#builds.get(name!) ?? []);
    if (builds.length > 0) await settleWithin(Promise.all(builds), BUILD_WAIT_MS);
  }

  async #open(): Promise<Handles> {
    const { database } = this;
    const { suffix, version, indexes } = this.spec;
    const server = await database.server();
    const { db } = server;
    const options = { ...READ_OPTIONS, ignoreUndefined: true, writeConcern: writeConcernFor(server) };
    const documents = db.collection(`${this.#channelName}_${suffix}`, options);
    const meta = db.collection<Meta>(`${this.#channelName}_meta`, options);
    const canEndStalled = server.kind === 'replica-set' && !server.strictApi;
    const transactions = canEndStalled ? new Transactions(database, db, documents.collectionName) : undefined;
    const handles = { server, documents, meta: meta as unknown as Collection, transactions };

    const limit = socketLimit(db, REPLY_DEADLINE_MS) as object;
    const stored = await database.reply(meta.findOne({ _id: suffix }, limit));
    if (stored) this.checkVersion(stored);
    if (database.skipSetup) return handles;
    if (!stored)
      await database.reply(
        meta.updateOne({ _id: suffix }, { $setOnInsert: { v: version } }, { upsert: true, ...limit }),
      );
    if (indexes.length > 0) await this.#createIndexes(handles, indexes, SET_UP_DEADLINE_MS);
    return handles;
  }

  async #build(indexes: IndexDescription[]): Promise<void> {
    const handles = await this.database.retry(() => this.handles.get());
    await this.#createIndexes(handles, indexes, BUILD_DEADLINE_MS).catch((error: unknown) => {
      throw explain(error);
    });
  }

  async #createIndexes(handles: Handles, indexes: IndexDescription[], deadlineMs: number): Promise<void> {
    const { server, documents, transactions } = handles;
    const create = (): Promise<unknown> => {
      const options = { ...indexQuorum(server), ...socketLimit(server.db, deadlineMs) };
      const creating = documents.createIndexes(server.strictApi ? indexes.map(withinStableApi) : indexes, options);
      return this.database.reply(transactions?.unblocking(creating) ?? creating, deadlineMs);
    };
    try {
      await create();
    } catch (error) {
      if (codeOf(error) !== Code.DuplicateKey) throw error;
      for (const index of indexes.filter(({ unique }) => unique))
        await this.database.reply(this.#takeOutDuplicates(documents, index), deadlineMs);
      await create();
    }
  }

  /** Documents that were stored while a unique index was missing may break it. All but the first lose its field. */
  async #takeOutDuplicates(documents: Collection, { key, partialFilterExpression }: IndexDescription): Promise<void> {
    const field = Object.keys(partialFilterExpression!)[0]!;
    const values = Object.fromEntries(Object.keys(key).map((name) => [name, `$${name}`]));
    const pipeline = [
      { $match: partialFilterExpression },
      { $sort: { _id: 1 } },
      { $group: { _id: values, ids: { $push: '$_id' } } },
      { $match: { 'ids.1': { $exists: true } } },
    ];
    for await (const { _id, ids } of documents.aggregate<Document>(pipeline, { allowDiskUse: true })) {
      await documents.updateMany({ _id: { $in: (ids as never[]).slice(1) } }, { $unset: { [field]: true } });
      this.warn(
        `A unique index of "${documents.collectionName}" was missing, and ${(ids as unknown[]).length} documents have ` +
          `${JSON.stringify(_id)}. All are kept, and the first keeps its ${field}. Remove the others if they are not wanted.`,
      );
    }
  }
}

/** Strict queries use no sparse index. The partial one has a name of its own, so that it can stand beside that. */
function withinStableApi({ sparse, ...index }: IndexDescription): IndexDescription {
  if (!sparse) return index;
  const partialFilterExpression = { [Object.keys(index.key).at(-1)!]: { $exists: true } };
  return { ...index, name: `${index.name}_partial`, partialFilterExpression };
}

/** A claim or a result that an election rolled back would break our promises, whatever the client's setting. */
function writeConcernFor({ kind, db }: Server): { w: 'majority' | 1; journal?: boolean } {
  if (kind !== 'standalone' || db.writeConcern?.w === 'majority') return { w: 'majority' };
  return db.writeConcern?.j ? { w: 1, journal: true } : { w: 1 };
}
