import { randomUUID } from 'node:crypto';
import { type CreateCollectionOptions, type Document, type IndexDescription, ObjectId } from 'mongodb';
import { Code, serverError } from '../../database/driver-errors';
import { idText } from '../../database/id-text';
import { isFixed, seedOf, type Update, updated } from './changes';
import { atTime, orderOf, compileFilter } from './language';
import { unsupported } from './unsupported';
import { duplicateKey, type Row, StoredIndex } from './stored-index';
import { fromBytes, toBytes } from './wire';

const BAD_VALUE = 2;

export interface Search {
  filter: Document;
  sort?: Document | undefined;
  hint?: unknown;
  limit?: number | undefined;
}

export interface Updated {
  /** The matching rows before and after the update. */
  before: Row[];
  after: Row[];
  upserted?: Row;
}

/** The documents of one collection. */
export class Store {
  readonly uuid = randomUUID();
  /** Each is called once, at the next insert or when the collection is dropped. */
  readonly waiters = new Set<() => void>();
  isDropped = false;
  lastRecordId = 0;
  /** In natural order. */
  readonly #rows = new Map<number, Row>();
  readonly #byId = new Map<string, Row>();
  readonly #indexes = new Map<unknown, StoredIndex>();
  #bytes = 0;

  constructor(
    readonly options: CreateCollectionOptions,
    private readonly now: () => number,
  ) {}

  get size(): number {
    return this.#rows.size;
  }

  at(recordId: number): Row | undefined {
    return this.#rows.get(recordId);
  }

  get(id: unknown): Row | undefined {
    return this.#byId.get(keyOf(id));
  }

  createIndex(description: IndexDescription): void {
    if (this.#indexes.has(description.name)) return;
    this.#indexes.set(description.name, new StoredIndex(description, () => this.#rows.values()));
  }

  find({ filter, sort, hint, limit }: Search): Row[] {
    const index = this.#indexes.get(hint);
    // The library builds some indexes only when it gets this error.
    if (hint !== undefined && hint !== '_id_' && !index)
      throw serverError({ code: BAD_VALUE, errmsg: 'hint provided does not correspond to an existing index' });
    const { _id, ...rest } = filter;
    const named = index ? undefined : this.#named(_id);
    const conditions = named ? rest : filter;
    const test = compileFilter(
      filter.$expr ? { ...conditions, $expr: atTime<unknown>(filter.$expr, this.now()) } : conditions,
    );

    let candidates = named ?? index?.rows ?? [...this.#rows.values()];
    if (sort?.$natural === -1) candidates = candidates.toReversed();
    const order = sort && !sort.$natural && !index?.isInOrder(filter, sort) ? orderOf(sort) : undefined;
    const found: Row[] = [];
    for (const row of candidates) if (test(row.doc) && found.push(row) === limit && !order) break;
    return order ? found.sort((a, b) => order(a.doc, b.doc)).slice(0, limit || undefined) : found;
  }

  insert(bytes: Uint8Array): Row {
    const row = { doc: fromBytes(bytes), bytes, recordId: this.lastRecordId + 1 };
    if (row.doc._id === undefined) return this.insert(toBytes({ _id: new ObjectId(), ...row.doc }));
    if (this.get(row.doc._id)) throw duplicateKey('_id_', { _id: 1 });
    this.#put(row);
    this.lastRecordId++;
    const { size = Infinity, max = Infinity } = this.options;
    while (this.size > 1 && (this.#bytes > size || this.size > max))
      this.delete(this.at(this.lastRecordId - this.size + 1)!);
    this.#wake();
    return row;
  }

  update(search: Search, update: Update, upsert = false): Updated {
    if (this.options.capped) throw unsupported('updates of a capped collection');
    const before = this.find(search);
    if (before.length === 0 && upsert) {
      const upserted = this.insert(toBytes(updated(seedOf(search.filter), update, this.now(), true)));
      return { before, after: [], upserted };
    }
    const after = before.map((old) => {
      const doc = updated(old.doc, update, this.now());
      const bytes = toBytes(doc);
      return Buffer.compare(bytes, old.bytes) === 0 ? old : this.#put({ doc, bytes, recordId: old.recordId }, old);
    });
    return { before, after };
  }

  delete(row: Row): void {
    this.#unlist(row);
    this.#rows.delete(row.recordId);
    this.#byId.delete(keyOf(row.doc._id));
  }

  /** Rows are never changed in place, so the copy shares them. */
  copy(): Store {
    const copy = new Store(this.options, this.now);
    for (const row of this.#rows.values()) copy.#put(row);
    for (const { description } of this.#indexes.values()) copy.createIndex(description);
    copy.lastRecordId = this.lastRecordId;
    return copy;
  }

  /** Applies the difference between two copies of this store. Fails if one of those rows has also changed here. */
  merge(snapshot: Store, changed: Store): void {
    for (const row of snapshot.#rows.values()) {
      const now = changed.at(row.recordId);
      if (now === row) continue;
      if (this.at(row.recordId) !== row) throw serverError({ code: Code.WriteConflict, errmsg: 'Write conflict' });
      if (now) this.#put(now, row);
      else this.delete(row);
    }
    for (const row of changed.#rows.values()) if (row.recordId > snapshot.lastRecordId) this.insert(row.bytes);
  }

  expire(now: number): void {
    for (const index of this.#indexes.values()) for (const row of index.expired(now)) this.delete(row);
  }

  drop(): void {
    this.isDropped = true;
    this.#wake();
  }

  #put(row: Row, old?: Row): Row {
    for (const index of this.#indexes.values()) index.check(row);
    if (old) this.#unlist(old);
    for (const index of this.#indexes.values()) index.add(row);
    this.#rows.set(row.recordId, row);
    this.#byId.set(keyOf(row.doc._id), row);
    this.#bytes += row.bytes.length;
    return row;
  }

  #unlist(row: Row): void {
    for (const index of this.#indexes.values()) index.remove(row);
    this.#bytes -= row.bytes.length;
  }

  /** The rows that a condition on `_id` lists, in the order of their ids. */
  #named(condition: unknown): Row[] | undefined {
    const { $in, $eq, ...others } = (isFixed(condition) ? { $eq: condition } : (condition ?? {})) as Document;
    if (Object.keys(others).length > 0 || ($in === undefined) === ($eq === undefined)) return undefined;
    const texts = new Set((($in as unknown[] | undefined) ?? [$eq]).map(keyOf));
    const rows = [...texts].flatMap((text) => this.#byId.get(text) ?? []);
    return rows.sort((a, b) => (String(a.doc._id) < String(b.doc._id) ? -1 : 1));
  }

  #wake(): void {
    for (const waiter of [...this.waiters]) waiter();
  }
}

/** No `idText` begins with a quote. */
function keyOf(id: unknown): string {
  return typeof id === 'string' ? `"${id}` : idText(id);
}
