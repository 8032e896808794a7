import { type Collection, type Document, type IndexDescription, ObjectId } from 'mongodb';
import { Shared } from '../base/async';
import { newerFormat } from '../base/errors';
import type { Bus } from '../bus/bus';
import { type Database, indexQuorum, READ_OPTIONS, type Server } from '../database/database';
import { explain } from '../database/driver-errors';
import { type Deadline, writeInTime } from './deadline';

const BUILD_DEADLINE_MS = 10 * 60_000;

/** What holds for a table as a whole. Each has one such document in the collection `<channel>_meta`. */
export interface Meta {
  _id: string;
  v: number;
}

export interface TableSpec {
  /** Follows the channel's name in the collection's. */
  suffix: string;
  version: number;
  /** A document that has any field of a sparse index must have its last. */
  indexes: IndexDescription[];
}

/** Fields of MongoDB's `find` command. */
export interface Query {
  filter: Document;
  hint: string;
  limit: number;
  sort?: Document;
  projection?: Document;
}

interface Handles<Doc extends Document, M extends Meta> {
  server: Server;
  collection: Collection<Doc>;
  meta: Collection<M>;
}

type Operation<Doc extends Document, M extends Meta, T> = (
  collection: Collection<Doc>,
  meta: Collection<M>,
) => Promise<T>;

/** A collection beside the channel, with its format version checked and its indexes in place. */
export class Table<Doc extends Document, M extends Meta = Meta> {
  readonly database: Database;
  readonly #channelName: string;
  readonly #handles = new Shared(
    () => this.#setUp(),
    ({ server }) => this.database.isCurrent(server),
  );
  /** By name: the build of an added index, or `null` once that has succeeded. */
  readonly #added = new Map<string, Promise<void> | null>();

  constructor(
    bus: Bus,
    readonly spec: TableSpec,
  ) {
    this.database = bus.database;
    this.#channelName = bus.channel.settings.name;
  }

  /** Resolves when the table can be used and the database's clock can be read. */
  async ready(): Promise<void> {
    await this.database.retry(() => Promise.all([this.#handles.get(), this.database.clock.sync()]));
  }

  /** For a short operation that may be run twice. It is repeated through transient failures. */
  retry<T>(operation: Operation<Doc, M, T>): Promise<T> {
    return this.database.retry(async () => {
      const { collection, meta } = this.#handles.value ?? (await this.#handles.get());
      return operation(collection, meta);
    });
  }

  /** As `retry`, for a change that the user's next one must be able to undo for good. */
  async inTime<T>(
    write: (collection: Collection<Doc>, meta: Collection<M>, deadline: Deadline) => Promise<T>,
  ): Promise<T> {
    const { collection, meta } = this.#handles.value ?? (await this.database.retry(() => this.#handles.get()));
    return writeInTime(this.database, (deadline) => write(collection, meta, deadline));
  }

  /**
   * Reads as many matches as fit into one reply of 16 MiB. The driver decodes a plain command's reply in one go, where
   * a cursor parses each document twice.
   */
  readBatch<T = Doc>(query: Query): Promise<T[]> {
    return this.retry(async (collection) => {
      const { db } = await this.database.server();
      const { readConcern, ...options } = READ_OPTIONS;
      const command = { find: collection.collectionName, ...query, batchSize: query.limit, singleBatch: true };
      const { cursor } = await db.command({ ...command, readConcern }, options);
      return (cursor as { firstBatch: T[] }).firstBatch;
    });
  }

  /** For one that may take long, runs in the caller's session, or whose result a second run would change. */
  async once<T>(operation: Operation<Doc, M, T>): Promise<T> {
    const { collection, meta } = this.#handles.value ?? (await this.database.retry(() => this.#handles.get()));
    return operation(collection, meta).catch((error: unknown) => {
      // The caller's withTransaction needs the driver's own error to know that it should try again.
      const { errorLabels } = error as { errorLabels?: string[] };
      throw errorLabels?.includes('TransientTransactionError') ? error : explain(error);
    });
  }

  /** Builds indexes beyond those of the spec. */
  async buildIndexes(indexes: IndexDescription[]): Promise<void> {
    const quorum = indexQuorum(await this.database.server());
    await this.once((collection) => this.database.reply(collection.createIndexes(indexes, quorum), BUILD_DEADLINE_MS));
  }

  /** As `buildIndexes`, but once for each. Returns a promise only if there is something to wait for. */
  addIndexes(indexes: IndexDescription[]): Promise<unknown> | undefined {
    const missing = indexes.filter(({ name }) => !this.#added.has(name!));
    if (missing.length > 0) {
      const building = this.buildIndexes(missing).then(
        () => missing.forEach(({ name }) => this.#added.set(name!, null)),
        () => missing.forEach(({ name }) => this.#added.delete(name!)),
      );
      for (const { name } of missing) this.#added.set(name!, building);
    }
    const builds = indexes.flatMap(({ name }) => this.#added.get(name!) ?? []);
    return builds.length === 0 ? undefined : Promise.all(builds);
  }

  /** Has the indexes made again before the next use, in case the collection was dropped. */
  forget(): void {
    this.#handles.forget();
    this.#added.clear();
  }

  checkVersion({ v }: { v: number }): void {
    if (v !== this.spec.version) throw newerFormat(`Data in "${this.#channelName}_${this.spec.suffix}"`, v);
  }

  async #setUp(): Promise<Handles<Doc, M>> {
    const { suffix, version } = this.spec;
    const server = await this.database.server();
    const indexes = server.strictApi ? this.spec.indexes.map(withinStableApi) : this.spec.indexes;
    const options = { ...READ_OPTIONS, ignoreUndefined: true, writeConcern: writeConcernFor(server) };
    const collection = server.db.collection<Doc>(`${this.#channelName}_${suffix}`, options);
    const meta = server.db.collection<Meta>(`${this.#channelName}_meta`, options);

    const stored = await this.database.reply(meta.findOne({ _id: suffix }));
    if (stored) this.checkVersion(stored);
    if (this.database.isGuest) return { server, collection, meta: meta as unknown as Collection<M> };
    if (!stored)
      await this.database.reply(meta.updateOne({ _id: suffix }, { $setOnInsert: { v: version } }, { upsert: true }));
    if (indexes.length > 0) await this.database.reply(collection.createIndexes(indexes, indexQuorum(server)), 30_000);
    return { server, collection, meta: meta as unknown as Collection<M> };
  }
}

/**
 * An id as text, which any copy of the driver takes. It rises within a process: that orders work which is due together,
 * and keeps a batch together in the indexes, where random ids cost a third more.
 */
export function newId(): string {
  return new ObjectId().toHexString();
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
