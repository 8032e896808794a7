import { randomUUID } from 'node:crypto';
import { EventEmitter } from 'node:events';
import {
  type BSONSerializeOptions,
  type CreateCollectionOptions,
  Db,
  type Document,
  type IndexDescription,
  ObjectId,
} from 'mongodb';
import { Code, serverError } from '../../database/driver-errors';
import { insertsOf, MemoryCollection } from './collection';
import { MemoryCursor } from './cursor';
import { checkKnown, stubMissingMethods, unsupported } from './unsupported';
import type { Storage } from './storage';
import type { Store } from './store';
import { sent, toBytes } from './wire';
import { write } from './writes';

/** MongoDB 6.0. */
const WIRE_VERSION = 17;
const UUID_MISMATCH = 361;
const LEAST_CAP = 4096;
const CAP_STEP = 256;

/** Replaces the driver's `Db`. To the library it looks like a standalone server. */
export class MemoryDb {
  /** A cursor is tied to the name, so one instance refuses another's. */
  readonly databaseName = `memory_${randomUUID().slice(0, 8)}`;
  readonly client = Object.assign(new EventEmitter(), { options: {} });

  constructor(private readonly storage: Storage) {}

  collection(name: string, options: BSONSerializeOptions = {}): MemoryCollection {
    return new MemoryCollection(this.storage, name, options);
  }

  listCollections({ name }: { name: string }): MemoryCursor<Store> {
    const { turns, stores } = this.storage;
    return MemoryCursor.of(
      () => turns.run(() => [stores.get(name) ?? []].flat()),
      ({ options, uuid }) => ({ name, options, info: { uuid } }),
    );
  }

  async createCollection(name: string, options: CreateCollectionOptions = {}): Promise<void> {
    checkKnown('createCollection', options, ['capped', 'size', 'max', 'validator']);
    const { storage } = this;
    const size = options.size && Math.max(LEAST_CAP, Math.ceil(options.size / CAP_STEP) * CAP_STEP);
    await storage.turns.run(() => {
      if (storage.stores.has(name)) throw serverError({ code: Code.NamespaceExists, errmsg: `${name} exists` });
      storage.create(name, { ...options, size });
    });
  }

  /** It replaces a collection of the new name. */
  renameCollection(from: string, to: string): Promise<void> {
    const { stores } = this.storage;
    return this.storage.run(from, (store) => {
      stores.get(to)?.drop();
      stores.set(to, store).delete(from);
    });
  }

  async command(command: Document, options: BSONSerializeOptions = {}): Promise<Document> {
    const [[name, collection], ...rest] = Object.entries(command) as [[string, string], ...[string, unknown][]];
    const { collectionUUID, ...fields } = Object.fromEntries(rest);
    const run = <T>(known: string[], work: (store: Store) => T): Promise<T> => {
      checkKnown(`the command ${name}`, fields, known);
      return this.storage.run(collection, (store) => {
        if (collectionUUID === undefined || collectionUUID === store.uuid) return work(store);
        throw serverError({ code: UUID_MISMATCH, errmsg: `${collection} was replaced` });
      });
    };
    switch (name) {
      case 'hello':
      case 'ping':
        return this.#hello();
      case 'createIndexes':
        return run(['indexes'], (store) => {
          for (const index of fields.indexes as IndexDescription[]) store.createIndex(index);
          return { ok: 1 };
        });
      case 'insert':
        return run(['documents'], (store) => {
          const { insertedCount: n, writeErrors } = write(store, insertsOf(fields.documents as Document[]), options);
          return writeErrors.length > 0 ? { n, writeErrors } : { n };
        });
      case 'find':
        return this.#find(collection, fields, options);
      default:
        throw unsupported(`the command ${name}`);
    }
  }

  #hello(): Document {
    const localTime = new Date(this.storage.time.date());
    const topologyVersion = { processId: new ObjectId() };
    return { isWritablePrimary: true, maxWireVersion: WIRE_VERSION, localTime, topologyVersion };
  }

  async #find(
    name: string,
    { filter, singleBatch, ...rest }: Document,
    options: BSONSerializeOptions,
  ): Promise<Document> {
    if (!singleBatch) throw unsupported('a find command without singleBatch');
    const firstBatch = await this.collection(name, { ...options, raw: false })
      .find(filter as Document, rest)
      .toArray();
    const reply = { cursor: { id: 0, firstBatch } };
    return options.raw ? sent(toBytes(reply), options) : reply;
  }
}

stubMissingMethods(MemoryDb.prototype, Db.prototype);
