import type { Collection, Document } from 'mongodb';
import { MIB } from '../base/heap';
import type { Entry } from '../channel/transport';
import { idText } from '../database/id-text';
import { compileRegExps } from '../payload/type-hints';
import { estimateMemory } from '../payload/estimate-memory';
import type { OplogEntry } from './oplog';
import { redirectToCopy } from './whole-document';

/** The field that holds a change event's own fields, while its document is the root of the pipeline. */
const CHANGE = '__change';
/** The path of an unchanged copy of the document, for filters that look at the whole document. */
const COPY = [CHANGE, 'copy'];
const MAX_LOADED_BYTES = 16 * MIB;
/** What a write inside an oplog entry takes from that entry. */
const INHERITED = { ts: '$ts', t: '$t', v: '$v', wall: '$wall', lsid: '$lsid', txnNumber: '$txnNumber' };

/** One of the writes in an `applyOps` entry, in the shape of an entry of its own. */
export interface Write {
  index: number;
  document: Document;
}

/**
 * Applies the user's filter and projection. A reader must see every document to keep its position, so it reads only
 * keys, and this class loads the matching documents by those. A change stream has its own position, and filters as it
 * reads.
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
    if (this.#projectStages.length === 0 && Object.keys(this.filter).length === 0) return [];
    const change = { _id: '$_id', operationType: '$operationType', clusterTime: '$clusterTime' };
    return [
      ...this.#select('$fullDocument', change, { [`${CHANGE}.operationType`]: 'invalidate' }),
      { $replaceWith: { $mergeObjects: [`$${CHANGE}`, { fullDocument: '$$ROOT' }] } },
      { $project: { [`fullDocument.${CHANGE}`]: false } },
    ];
  }

  /** Loads the entries' documents that match, by entry id. Returns `undefined` if several are too large together. */
  async load(collection: Collection, entries: Entry[]): Promise<Map<string, Document> | undefined> {
    const options = { projection: this.#projection, batchSize: entries.length + 1 };
    const found = new Map<string, Document>();
    let bytes = 0;
    for await (const document of collection.find({ $and: [this.#filterFor(entries), this.filter] }, options)) {
      if ((bytes += estimateMemory(document)) > MAX_LOADED_BYTES && entries.length > 1) return undefined;
      found.set(idText(document[this.key]), document);
    }
    return found;
  }

  /**
   * Loads the matching writes inside these oplog entries, by entry id. If they are too large together, `next` is the
   * index of the first that was left out. An entry that is partly read, or is read again for its commit, must be passed
   * alone.
   */
  async loadWrites(
    collection: Collection,
    entries: OplogEntry[],
  ): Promise<{ writes: Map<string, Write[]>; next?: number }> {
    const { skip, commit } = entries[0]!.batch!;
    const pipeline = [
      { $match: this.#filterFor(entries) },
      { $unwind: { path: '$o.applyOps', includeArrayIndex: CHANGE } },
      { $match: { [CHANGE]: { $gte: skip } } },
      ...this.#select(
        { $mergeObjects: ['$o.applyOps', { ...INHERITED, ...commit }] },
        { ts: '$ts', index: `$${CHANGE}` },
      ),
    ];
    const writes = new Map<string, Write[]>();
    let bytes = 0;
    for await (const { [CHANGE]: origin, ...document } of collection.aggregate(pipeline, { batchSize: 10_000 })) {
      const { ts, index } = origin as { ts: unknown; index: number };
      if ((bytes += estimateMemory(document)) > MAX_LOADED_BYTES && writes.size > 0) return { writes, next: index };
      const id = idText(ts);
      if (!writes.has(id)) writes.set(id, []);
      writes.get(id)!.push({ index, document });
    }
    return { writes };
  }

  async isStored(collection: Collection, entry: Entry): Promise<boolean> {
    return (await collection.findOne(this.#filterFor([entry]), { projection: { [this.key]: true } })) !== null;
  }

  /** A selected document as the user gets it. */
  forUser(document: Document): Document {
    if (this.#hidesKey) delete document[this.key];
    return compileRegExps(document) as Document;
  }

  /** Stages that make `document` the root, with `own` under `CHANGE`, and then filter and project it. */
  #select(document: unknown, own: Document, alwaysKept?: Document): Document[] {
    const redirected = redirectToCopy(this.filter, COPY);
    const filter = redirected ?? this.filter;
    return [
      { $replaceWith: { $mergeObjects: [document, { [CHANGE]: redirected ? { ...own, copy: document } : own }] } },
      { $match: alwaysKept ? { $or: [alwaysKept, filter] } : filter },
      ...(redirected ? [{ $unset: COPY.join('.') }] : []),
      ...this.#projectStages,
    ];
  }

  get #projectStages(): Document[] {
    const projection = this.#keepsListed ? { ...this.#projection, [CHANGE]: true } : this.#projection;
    return Object.keys(projection).length > 0 ? [{ $project: projection }] : [];
  }

  #filterFor(entries: Entry[]): Document {
    const keys = entries.map(({ document }): unknown => document[this.key]);
    // The oplog has no index, but seeks to a range of times.
    return this.key === 'ts' ? { ts: { $gte: keys[0], $lte: keys.at(-1), $in: keys } } : { _id: { $in: keys } };
  }
}
