import type { Collection, Document } from 'mongodb';
import { MIB } from '../base/heap';
import type { Entry } from '../channel/transport';
import { idText } from '../database/id-text';
import { compileRegExps } from '../payload/type-hints';
import { weigh } from '../payload/weigh';

/** Holds a change's own fields while its document stands in for it. */
const CHANGE = '__change';
const MAX_LOADED_BYTES = 16 * MIB;

/**
 * The user's filter and projection. A reader must see every document to keep its position, so it reads bare keys, and
 * the wanted documents are loaded by those. A change stream has a position of its own, and selects as it reads.
 */
export class Selection {
  readonly #projection: Record<string, boolean>;
  readonly #keepsListed: boolean;
  readonly #hidesKey: boolean;

  constructor(
    private readonly key: '_id' | 'ts',
    private readonly filter: Document,
    projection: Record<string, boolean>,
  ) {
    const { _id, ...fields } = projection;
    this.#keepsListed = Object.values(fields)[0] ?? _id ?? false;
    this.#hidesKey = !(projection[key] ?? (key === '_id' || !this.#keepsListed));
    delete fields[key];
    this.#projection = this.#keepsListed ? { ...fields, [key]: true } : fields;
  }

  /** For a change stream. With the inserted document as the root, any filter means what it means in `find`. */
  get stages(): Document[] {
    const projection = this.#keepsListed ? { ...this.#projection, [CHANGE]: true } : this.#projection;
    const projects = Object.keys(projection).length > 0;
    if (!projects && Object.keys(this.filter).length === 0) return [];
    const change = { _id: '$_id', operationType: '$operationType', clusterTime: '$clusterTime' };
    return [
      { $replaceWith: { $mergeObjects: ['$fullDocument', { [CHANGE]: change }] } },
      { $match: { $or: [{ [`${CHANGE}.operationType`]: 'invalidate' }, this.filter] } },
      ...(projects ? [{ $project: projection }] : []),
      { $replaceWith: { $mergeObjects: [`$${CHANGE}`, { fullDocument: '$$ROOT' }] } },
      { $project: { [`fullDocument.${CHANGE}`]: false } },
    ];
  }

  /** The entries' documents that are stored and match, by the entries' ids. Gives nothing if several are too large together. */
  async load(collection: Collection, entries: Entry[]): Promise<Map<string, Document> | undefined> {
    const options = { projection: this.#projection, batchSize: entries.length + 1 };
    const found = new Map<string, Document>();
    let bytes = 0;
    for await (const document of collection.find({ $and: [this.#filterFor(entries), this.filter] }, options)) {
      if ((bytes += weigh(document)) > MAX_LOADED_BYTES && entries.length > 1) return undefined;
      found.set(idText(document[this.key]), document);
    }
    return found;
  }

  async isStored(collection: Collection, entry: Entry): Promise<boolean> {
    return (await collection.findOne(this.#filterFor([entry]), { projection: { [this.key]: true } })) !== null;
  }

  /** A selected document as the user gets it. */
  present(document: Document): Document {
    if (this.#hidesKey) delete document[this.key];
    return compileRegExps(document) as Document;
  }

  #filterFor(entries: Entry[]): Document {
    const keys = entries.map(({ document }): unknown => document[this.key]);
    // The oplog has no index, but seeks to a range of times.
    return this.key === 'ts' ? { ts: { $gte: keys[0], $lte: keys.at(-1) } } : { _id: { $in: keys } };
  }
}
