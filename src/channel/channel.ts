import { randomBytes } from 'node:crypto';
import type { Collection, CollectionInfo, Document } from 'mongodb';
import { ignore, CachedPromise } from '../base/async';
import { invalid, toError } from '../base/errors';
import { MIB } from '../base/heap';
import { collectionOf, type Database, findCollection, indexQuorum, type Server } from '../database/database';
import { Code, codeOf, isTransient, isUnsupported, transient } from '../database/driver-errors';
import { cappedTransport } from './capped/transport';
import { streamTransport } from './change-stream/transport';
import {
  noCappedCollections,
  type StoredOptions,
  type TransportName,
  transportOf,
  transportsFor,
  VALIDATOR,
  versionOf,
} from './choose-transport';
import { type Envelope, FORMAT_VERSION } from './format';
import { DropGuard } from './drop-guard';
import type { Source } from './reader';
import type { Transport } from './transport';

const DEFAULT_SIZE = 64 * MIB;
export const DEFAULT_RETENTION_MS = 60 * 60 * 1000;
/** MongoDB 6.0. */
const WIRE_VERSION_WITH_UUID_GUARD = 17;
const SET_UP_DEADLINE_MS = 20_000;
/** Matches a server's refusal of capped collections, but not a complaint about the size. */
const NO_CAPPED = /^(?=.*capped).*(support|implement)/i;

export interface ChannelSettings {
  name: string;
  /** Without it, an existing collection decides, and a new one is capped where that works. */
  transport?: TransportName | undefined;
  /** If this channel has to be created, it gets the transport of that one. */
  like?: Channel | undefined;
  size?: number | undefined;
  max?: number | undefined;
  retentionMs?: number | undefined;
  pack?: boolean | undefined;
  sentBy?: string | undefined;
}

/** A channel that exists, with the options that the server reported for it. */
export interface OpenChannel {
  server: Server;
  collection: Collection;
  transport: TransportName;
  /** In bytes and in documents; `Infinity` where there is no cap. */
  size: number;
  max: number;
  pack: boolean;
  guard: DropGuard;
  /** The unique index on keys, which is made when it is first needed. */
  keyIndex: CachedPromise<Document>;
}

/** Creates, checks and empties the collection that holds the messages. */
export class Channel implements Source {
  /** It never changes once it is known, because the readers' positions depend on the transport. */
  transportName: TransportName | undefined;
  /** `database.collection`. It is empty until the channel has been opened. */
  namespace = '';
  /** The UUID of the collection that was opened last. */
  collectionId: string | undefined;
  readonly #open = new CachedPromise(
    () => this.#setUp(),
    ({ server }) => this.database.isCurrent(server),
  );

  constructor(
    readonly database: Database,
    readonly settings: ChannelSettings,
    private readonly observer: { warn(message: string): void; opened(): void },
  ) {
    this.transportName = settings.transport;
  }

  /** The channel must have been open. */
  get transport(): Transport {
    return this.transportName === 'capped' ? cappedTransport : streamTransport;
  }

  /** The open channel. It is `undefined` after a failure, until the channel is opened again. */
  get current(): OpenChannel | undefined {
    return this.#open.value;
  }

  /** Makes one attempt, which concurrent callers share. */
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

  /** If the settings name another transport than the channel has, replaces it with an empty one. Resolves with whether it did. */
  async changeTransport(): Promise<boolean> {
    const { name, transport } = this.settings;
    if (!transport) return false;
    const server = await this.database.retry(() => this.database.server());
    const stored = (await this.database.retry(() => this.#find(server)))?.options as StoredOptions | undefined;
    if (!stored || Boolean(stored.capped) === (transport === 'capped')) return false;
    // `transportOf` throws if the collection is no channel, and `transportsFor` if the server lacks the transport.
    transportOf(name, stored, ['capped', 'change-stream'], true);
    await this.#replace(server, transportsFor(server, transport)[0]!);
    return true;
  }

  async reset(): Promise<void> {
    const { server, collection, transport } = await this.database.retry(() => this.open());
    if (transport === 'capped') {
      await this.#replace(server, transport, (await this.#find(server))?.options);
    } else {
      // Readers learn of the reset from the marker. Unlike a drop, this keeps the indexes.
      const marker = { ...this.envelope(server), type: 'reset' };
      await collection.insertOne(marker as Document);
      await collection.deleteMany({ _id: { $ne: marker._id as never }, at: { $not: { $gt: marker.at } } });
    }
  }

  /** Replaces the collection with one rename. After a drop, another instance could create it with its own settings. */
  async #replace(server: Server, transport: TransportName, previous?: StoredOptions): Promise<void> {
    const spare = `${this.settings.name}_${randomBytes(4).toString('hex')}`;
    await this.#create(server, spare, [transport], previous);
    await server.db.renameCollection(spare, this.settings.name, { dropTarget: true });
    // A set-up that is under way may have found the old one.
    await this.open().catch(ignore);
    this.forget();
    await this.database.retry(() => this.open());
  }

  async #setUp(): Promise<OpenChannel> {
    const server = await this.database.server();
    const possible = transportsFor(server, this.transportName);
    await this.database.clock.sync();
    const { name, pack } = this.settings;
    this.namespace = `${server.db.databaseName}.${name}`;

    let info = await this.#find(server);
    const created = !info;
    if (!info) {
      if (this.database.skipSetup) throw invalid(`There is no channel "${this.namespace}". Start the application.`);
      await this.#create(server, name, await this.#preferred(possible));
      info = await this.#find(server);
      if (!info) throw transient('the channel was dropped as it was created');
    }
    const options = (info.options ?? {}) as StoredOptions;
    const transport = transportOf(name, options, possible, this.transportName !== undefined);
    const isOurs = versionOf(options) !== undefined;
    this.transportName = transport;
    this.collectionId = info.info?.uuid?.toString('hex');

    const canGuard = server.wireVersion >= WIRE_VERSION_WITH_UUID_GUARD && !server.strictApi;
    const guard = new DropGuard(server.db, canGuard ? info.info?.uuid : undefined);
    const keys = { key: { keys: 1 }, name: 'keys', unique: true, partialFilterExpression: { keys: { $exists: true } } };
    const max = options.max !== undefined && options.max > 0 && options.max < 2 ** 31 - 1 ? options.max : Infinity;
    const channel: OpenChannel = {
      server,
      collection: collectionOf(server.db, name),
      transport,
      size: options.size ?? Infinity,
      max,
      pack: pack ?? (transport === 'change-stream' || (isOurs && max === Infinity)),
      guard,
      keyIndex: new CachedPromise(() => this.#createIndex(server, keys, guard)),
    };

    if (created) await channel.keyIndex.get();
    if (!this.database.skipSetup) await (transport === 'capped' ? this.#seed(channel) : this.#expireMessages(channel));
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

  async #preferred(possible: TransportName[]): Promise<TransportName[]> {
    const { like } = this.settings;
    if (!like) return possible;
    if (!like.transportName) {
      await like.open().catch((error: unknown) => {
        if (isTransient(error)) throw error;
      });
    }
    return like.transportName && possible.includes(like.transportName) ? [like.transportName] : possible;
  }

  #find({ db }: Server): Promise<CollectionInfo | undefined> {
    return this.database.reply(findCollection(db, this.settings.name));
  }

  /**
   * Creates the collection with the first of `transports` that the server accepts, unless it exists by then. After a
   * reset, `previous` supplies the options that the settings leave out.
   */
  async #create(server: Server, name: string, transports: TransportName[], previous?: StoredOptions): Promise<void> {
    const { size = previous?.size ?? DEFAULT_SIZE, max = previous?.max } = this.settings;
    const capped = transports[0] === 'capped';
    const validator = previous ? previous.validator : VALIDATOR;
    const options = { ...(validator && { validator }), ...(capped && { capped, size, ...(max && { max }) }) };
    try {
      await this.database.reply(server.db.createCollection(name, options), SET_UP_DEADLINE_MS);
    } catch (error) {
      if (codeOf(error) === Code.NamespaceExists) return;
      if (!capped || !isUnsupported(error, NO_CAPPED)) throw error;
      if (transports.length === 1) throw noCappedCollections(toError(error));
      await this.#create(server, name, transports.slice(1));
    }
  }

  #createIndex(server: Server, index: Document, guard: DropGuard): Promise<Document> {
    const command = { createIndexes: this.settings.name, indexes: [index], ...indexQuorum(server) };
    return this.database.reply(guard.run(command), SET_UP_DEADLINE_MS);
  }

  /** A tailable cursor on an empty collection closes at once. */
  async #seed({ server, collection, guard }: OpenChannel): Promise<void> {
    if (await this.database.reply(collection.findOne({}, { projection: { _id: 1 }, sort: { $natural: -1 } }))) return;
    const documents = [{ ...this.envelope(server), type: 'init' }];
    const reply = await this.database.reply(guard.run({ insert: this.settings.name, documents }));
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
