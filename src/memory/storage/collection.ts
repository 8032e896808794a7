import { type BSONSerializeOptions, Collection, type Document, type IndexDescription } from 'mongodb';
import { serverError } from '../../database/driver-errors';
import { projected, type Update } from './changes';
import { MemoryCursor } from './cursor';
import { runPipeline } from './language';
import { checkKnown, stubMissingMethods, unsupported } from './unsupported';
import type { MemorySession } from './session';
import type { Storage } from './storage';
import type { Row } from './stored-index';
import { Tail } from './tail';
import { joined, received, sent, toBytes } from './wire';
import { write, type Written } from './writes';

/** The driver's options that the methods here support. */
export interface Options extends BSONSerializeOptions {
  session?: MemorySession;
  hint?: unknown;
  sort?: Document;
  projection?: Document;
  limit?: number;
  skip?: number;
  showRecordId?: boolean;
  tailable?: boolean;
  maxAwaitTimeMS?: number;
  upsert?: boolean;
  ordered?: boolean;
  returnDocument?: 'before' | 'after';
  includeResultMetadata?: boolean;
}

const SHAPE = ['projection', 'showRecordId'];

/** Replaces the driver's `Collection`, with the methods that the library calls. */
export class MemoryCollection {
  constructor(
    private readonly storage: Storage,
    readonly collectionName: string,
    private readonly defaults: BSONSerializeOptions,
  ) {}

  find(filter: Document = {}, given: Options = {}): MemoryCursor<Row> {
    const options = this.#options(given);
    const decode = (row: Row): Document => sent(bytesOf(row, options), options);
    if (options.tailable) {
      checkKnown('a tailable find', given, [...SHAPE, 'tailable', 'awaitData', 'maxAwaitTimeMS', 'skip']);
      if (Object.keys(filter).length > 0) throw unsupported('a tailable find with a filter');
      const { skip = 0, maxAwaitTimeMS = 1000 } = options;
      return new MemoryCursor(new Tail(this.storage, this.collectionName, skip, maxAwaitTimeMS), decode);
    }
    checkKnown('find', given, [...SHAPE, 'sort', 'limit', 'session']);
    return MemoryCursor.of(() => this.#rows(filter, options), decode);
  }

  findOne(filter: Document, options: Options = {}): Promise<Document | null> {
    return this.find(filter, { ...options, limit: 1 }).tryNext();
  }

  aggregate(pipeline: Document[], given: Options = {}): MemoryCursor<Document> {
    checkKnown('aggregate', given);
    const options = this.#options(given);
    const filter = pipeline[0]?.$match as Document | undefined;
    const read = async (): Promise<Document[]> => {
      const docs = (await this.#rows(filter ?? {}, options)).map(({ doc }) => ({ ...doc }));
      return runPipeline(received(pipeline.slice(filter ? 1 : 0), options), docs);
    };
    return MemoryCursor.of(read, (doc) => sent(toBytes(doc), options));
  }

  async countDocuments(filter: Document = {}, options: Options = {}): Promise<number> {
    checkKnown('countDocuments', options, ['limit']);
    return (await this.#rows(filter, this.#options(options))).length;
  }

  estimatedDocumentCount(): Promise<number> {
    return this.storage.run(this.collectionName, ({ size }) => size);
  }

  createIndexes(indexes: IndexDescription[]): Promise<void> {
    return this.storage.run(this.collectionName, (store) => indexes.forEach((index) => store.createIndex(index)));
  }

  async bulkWrite(statements: Document[], given: Options = {}): Promise<Written> {
    checkKnown('bulkWrite', given, ['ordered', 'session']);
    const options = this.#options(given);
    const written = await this.storage.run(
      this.collectionName,
      (store) => write(store, statements, options, options.ordered),
      options.session,
    );
    const { writeErrors } = written;
    if (writeErrors[0]) throw Object.assign(serverError(writeErrors[0]), { writeErrors });
    return written;
  }

  insertMany(documents: Document[], options?: Options): Promise<Written> {
    return this.bulkWrite(insertsOf(documents), options);
  }

  updateOne(filter: Document, update: Update, { upsert, hint, ...options }: Options = {}): Promise<Written> {
    return this.bulkWrite([{ updateOne: { filter, update, upsert, hint } }], options);
  }

  updateMany(filter: Document, update: Update, { upsert, hint, ...options }: Options = {}): Promise<Written> {
    return this.bulkWrite([{ updateMany: { filter, update, upsert, hint } }], options);
  }

  deleteOne(filter: Document, { hint, ...options }: Options = {}): Promise<Written> {
    return this.bulkWrite([{ deleteOne: { filter, hint } }], options);
  }

  deleteMany(filter: Document, { hint, ...options }: Options = {}): Promise<Written> {
    return this.bulkWrite([{ deleteMany: { filter, hint } }], options);
  }

  async findOneAndUpdate(filter: Document, update: Update, given: Options = {}): Promise<Document | null> {
    checkKnown('findOneAndUpdate', given, ['sort', 'projection', 'upsert', 'returnDocument', 'includeResultMetadata']);
    const options = this.#options(given);
    const { sort, hint, upsert } = options;
    const { before, after, upserted } = await this.storage.run(this.collectionName, (store) =>
      store.update({ filter: received(filter, options), sort, hint, limit: 1 }, received(update, options), upsert),
    );
    const row = options.returnDocument === 'after' ? (upserted ?? after[0]) : before[0];
    const value = row ? sent(bytesOf(row, options), options) : null;
    return options.includeResultMetadata ? { value } : value;
  }

  #options(given: Options): Options {
    return Object.assign({}, this.defaults, given);
  }

  #rows(filter: Document, options: Options): Promise<Row[]> {
    const { sort, hint, limit } = options;
    return this.storage.run(
      this.collectionName,
      (store) => store.find({ filter: received(filter, options), sort, hint, limit }),
      options.session,
    );
  }
}

stubMissingMethods(MemoryCollection.prototype, Collection.prototype);

export function insertsOf(documents: Document[]): Document[] {
  return documents.map((document) => ({ insertOne: { document } }));
}

function bytesOf({ doc, bytes, recordId }: Row, { projection, showRecordId }: Options): Uint8Array {
  const shown = projection ? toBytes(projected(doc, projection)) : bytes;
  return showRecordId ? joined(shown, toBytes({ $recordId: recordId })) : shown;
}
