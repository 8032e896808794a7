import { randomBytes } from 'node:crypto';
import type { Collection, CollectionInfo, Document } from 'mongodb';
import { Shared } from '../base/async';
import { invalid, MongodbEventsError, newerFormat } from '../base/errors';
import { MIB } from '../base/heap';
import { collectionOf, type Database, indexQuorum, READ_OPTIONS, type Server } from '../database/database';
import { Code, codeOf, transient } from '../database/driver-errors';
import { cappedTransport } from './capped/transport';
import { streamTransport } from './change-stream/transport';
import { type Envelope, FORMAT_VERSION } from './format';
import type { Source } from './reader';
import type { Transport } from './transport';

const DEFAULT_SIZE = 64 * MIB;
export const DEFAULT_RETENTION_MS = 60 * 60 * 1000;
const MARK = 'graphql-mongodb-events channel v';
/** MongoDB 6.0. */
const WIRE_VERSION_WITH_UUID_GUARD = 17;
const SET_UP_DEADLINE_MS = 20_000;

export type TransportName = 'capped' | 'change-stream';

export interface ChannelSettings {
  name: string;
  transport: TransportName;
  size?: number | undefined;
  max?: number | undefined;
  retentionMs?: number | undefined;
  pack?: boolean | undefined;
  sentBy?: string | undefined;
}

/** A channel that exists, as it was found. */
export interface OpenChannel {
  server: Server;
  collection: Collection;
  /** In bytes and in documents; `Infinity` where there is no cap. */
  size: number;
  max: number;
  pack: boolean;
  /** Fields that make a command fail if the collection was dropped. It would otherwise come back uncapped. */
  guard: Document;
  /** The unique index on keys, which is made when it is first needed. */
  keyIndex: Shared<Document>;
}

interface StoredOptions {
  capped?: boolean;
  size?: number;
  max?: number;
  validator?: { $comment?: unknown };
}

/** The collection that holds the messages: creating it, checking it and emptying it. */
export class Channel implements Source {
  readonly transport: Transport;
  /** The database's name and the collection's. It is known once the channel has been open. */
  namespace = '';
  readonly #open = new Shared(() => this.#setUp());

  constructor(
    readonly database: Database,
    readonly settings: ChannelSettings,
    private readonly observer: { warn(message: string): void; opened(): void },
  ) {
    this.transport = settings.transport === 'capped' ? cappedTransport : streamTransport;
  }

  /** The open channel, if no failure has cast doubt on it. */
  get current(): OpenChannel | undefined {
    return this.#open.value;
  }

  /** One try, shared by all who ask meanwhile. */
  open(): Promise<OpenChannel> {
    return this.#open.get();
  }

  forget(): void {
    this.#open.forget();
  }

  envelope({ ObjectId }: Server): Envelope {
    const envelope = { _id: new ObjectId(), v: FORMAT_VERSION, at: new Date(this.database.clock.now()) };
    return this.settings.sentBy === undefined ? envelope : { ...envelope, sentBy: this.settings.sentBy };
  }

  async reset(): Promise<void> {
    const { server, collection } = await this.database.retry(() => this.open());
    if (this.settings.transport === 'capped') {
      const stored = (await this.#find(server))?.options as StoredOptions | undefined;
      // One rename replaces it. After a drop, another instance could make it first, with its own settings.
      const spare = `${this.settings.name}_${randomBytes(4).toString('hex')}`;
      await this.#create(server, spare, stored);
      await server.db.renameCollection(spare, this.settings.name, { dropTarget: true });
      this.forget();
      await this.database.retry(() => this.open());
    } else {
      // Readers learn of the reset from the marker. Unlike a drop, this keeps the indexes.
      const marker = { ...this.envelope(server), type: 'reset' };
      await collection.insertOne(marker as Document);
      await collection.deleteMany({ _id: { $ne: marker._id as never }, at: { $not: { $gt: marker.at } } });
    }
  }

  async #setUp(): Promise<OpenChannel> {
    const server = await this.database.server();
    this.#checkServer(server);
    await this.database.clock.sync();
    const { name, transport, pack } = this.settings;
    this.namespace = `${server.db.databaseName}.${name}`;

    let info = await this.#find(server);
    const created = !info;
    if (!info) {
      await this.#create(server, name);
      info = await this.#find(server);
      if (!info) throw transient('the channel was dropped as it was created');
    }
    const options = (info.options ?? {}) as StoredOptions;
    const isOurs = this.#checkCollection(options);

    const canGuard = server.wireVersion >= WIRE_VERSION_WITH_UUID_GUARD && !server.strictApi && info.info?.uuid;
    const guard = canGuard ? { collectionUUID: info.info?.uuid } : {};
    const keys = { key: { keys: 1 }, name: 'keys', unique: true, partialFilterExpression: { keys: { $exists: true } } };
    const max = options.max !== undefined && options.max > 0 && options.max < 2 ** 31 - 1 ? options.max : Infinity;
    const channel: OpenChannel = {
      server,
      collection: collectionOf(server.db, name),
      size: options.size ?? Infinity,
      max,
      pack: pack ?? (transport === 'change-stream' || (isOurs && max === Infinity)),
      guard,
      keyIndex: new Shared(() => this.#createIndex(server, keys, guard)),
    };

    if (created) await channel.keyIndex.get();
    await (transport === 'capped' ? this.#seed(channel) : this.#expireMessages(channel));
    if (!isOurs && channel.size < MIB) {
      this.observer.warn(
        `The channel "${name}" holds only ${channel.size} bytes, so a burst can overwrite messages before they are ` +
          `read. On MongoDB 6 or later, enlarge it with db.runCommand({ collMod: ${JSON.stringify(name)}, ` +
          `cappedSize: ${DEFAULT_SIZE} }).`,
      );
    }
    this.observer.opened();
    return channel;
  }

  #checkServer({ kind, strictApi }: Server): void {
    if (this.settings.transport === 'capped' && strictApi) {
      throw new MongodbEventsError(
        'UNSUPPORTED',
        "The strict Stable API has no tailable cursors. Use transport: 'change-stream', or turn serverApi.strict off.",
      );
    }
    if (this.settings.transport === 'change-stream' && kind === 'standalone') {
      throw new MongodbEventsError(
        'UNSUPPORTED',
        "A standalone server has no change streams. Use transport: 'capped', or run MongoDB as a replica set.",
      );
    }
  }

  /** Returns whether this library created the collection. */
  #checkCollection({ capped = false, validator }: StoredOptions): boolean {
    const { name, transport } = this.settings;
    const comment = validator?.$comment;
    const version = typeof comment === 'string' && comment.startsWith(MARK) ? comment.slice(MARK.length) : undefined;
    if (version !== undefined && version !== `${FORMAT_VERSION}`) throw newerFormat(`The channel "${name}"`, version);

    if (transport === 'capped' && !capped) {
      const fix = version ? "Use transport: 'change-stream'" : 'Drop it if nothing in it is needed';
      throw invalid(`The collection "${name}" exists and is not capped. ${fix}, or choose another channelName.`);
    }
    if (transport === 'change-stream' && capped) {
      throw invalid(`The collection "${name}" is capped. Use transport: 'capped', or choose another channelName.`);
    }
    if (transport === 'change-stream' && !version) {
      // The TTL index would delete somebody's data.
      throw invalid(
        `The collection "${name}" exists and is not a channel. Drop it if nothing in it is needed, or choose another channelName.`,
      );
    }
    return version !== undefined;
  }

  async #find({ db }: Server): Promise<CollectionInfo | undefined> {
    const options = { ...READ_OPTIONS, readConcern: undefined, nameOnly: false } as const;
    return (await this.database.reply(db.listCollections({ name: this.settings.name }, options).toArray()))[0];
  }

  /** `previous` keeps a channel as it was over a reset, where the settings do not say otherwise. */
  async #create({ db }: Server, name: string, previous?: StoredOptions): Promise<void> {
    const { transport, size = previous?.size ?? DEFAULT_SIZE, max = previous?.max } = this.settings;
    const validator = previous ? previous.validator : { $comment: MARK + FORMAT_VERSION };
    const options = {
      ...(validator && { validator }),
      ...(transport === 'capped' && { capped: true, size, ...(max && { max }) }),
    };
    await this.database.reply(db.createCollection(name, options), SET_UP_DEADLINE_MS).catch((error: unknown) => {
      if (codeOf(error) !== Code.NamespaceExists) throw error;
    });
  }

  #createIndex(server: Server, index: Document, guard: Document): Promise<Document> {
    const command = { createIndexes: this.settings.name, indexes: [index], ...guard, ...indexQuorum(server) };
    return this.database.reply(server.db.command(command), SET_UP_DEADLINE_MS);
  }

  /** A tailable cursor on an empty collection closes at once. */
  async #seed({ server, collection, guard }: OpenChannel): Promise<void> {
    if (await this.database.reply(collection.findOne({}, { projection: { _id: 1 }, sort: { $natural: -1 } }))) return;
    const documents = [{ ...this.envelope(server), type: 'init' }];
    const reply = await this.database.reply(server.db.command({ insert: this.settings.name, documents, ...guard }));
    if (reply.n !== 1) throw transient('the channel was dropped as it was created');
  }

  async #expireMessages({ server, collection, guard }: OpenChannel): Promise<void> {
    const { name, retentionMs } = this.settings;
    const expireAfterSeconds = Math.ceil((retentionMs ?? DEFAULT_RETENTION_MS) / 1000);
    const index = (await this.database.reply(collection.indexes())).find((each) => each.name === 'expiry');
    if (!index) {
      await this.#createIndex(server, { key: { at: 1 }, name: 'expiry', expireAfterSeconds }, guard);
    } else if (retentionMs !== undefined && Number(index.expireAfterSeconds) !== expireAfterSeconds) {
      await this.database.reply(server.db.command({ collMod: name, index: { name: 'expiry', expireAfterSeconds } }));
    }
  }
}
