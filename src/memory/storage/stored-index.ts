import { resolve } from 'mingo/util';
import type { Document, IndexDescription } from 'mongodb';
import { Code, serverError } from '../../database/driver-errors';
import { isFixed } from './changes';
import { orderOf, type Test, compileFilter } from './language';
import { checkKnown } from './unsupported';

/** A document as it is stored. An update replaces the row. */
export interface Row {
  doc: Document;
  bytes: Uint8Array;
  /** Rises with each insert. */
  recordId: number;
}

/** The visible effects of an index: it refuses duplicates, expires documents, and lists those it covers in order. */
export class StoredIndex {
  readonly #fields: string[];
  readonly #covers: Test;
  readonly #order: (a: Row, b: Row) => number;
  readonly #owners: Map<string, Row> | undefined;
  /** Kept only from the first read on, since most indexes get none. */
  #sorted: Row[] | undefined;

  constructor(
    readonly description: IndexDescription,
    private readonly all: () => Iterable<Row>,
  ) {
    const known = ['name', 'key', 'unique', 'sparse', 'partialFilterExpression', 'expireAfterSeconds'];
    checkKnown('createIndexes', description, known);
    const order = orderOf(description.key);
    this.#order = (a, b) => order(a.doc, b.doc) || a.recordId - b.recordId;
    this.#fields = Object.keys(description.key);
    const hasAny = { $or: this.#fields.map((field) => ({ [field]: { $exists: true } })) };
    this.#covers = compileFilter(description.partialFilterExpression ?? (description.sparse ? hasAny : {}));
    this.#owners = description.unique ? new Map() : undefined;
    for (const row of all()) {
      this.check(row);
      this.add(row);
    }
  }

  get rows(): readonly Row[] {
    return (this.#sorted ??= [...this.all()].filter(({ doc }) => this.#covers(doc)).sort(this.#order));
  }

  /** Whether the matches of `filter` lie in the order of `sort` here. */
  isInOrder(filter: Document, sort: Document): boolean {
    const free = Object.entries(this.description.key).filter(([field]) => !isFixed(filter[field]));
    return Object.entries(sort).every(([field, way], at) => free[at]?.[0] === field && free[at][1] === way);
  }

  expired(now: number): Row[] {
    const { expireAfterSeconds } = this.description;
    if (expireAfterSeconds === undefined) return [];
    const { rows } = this;
    const kept = rows.findIndex(({ doc }) => !(Number(doc[this.#fields[0]!]) + expireAfterSeconds * 1000 < now));
    return rows.slice(0, kept < 0 ? rows.length : kept);
  }

  check(row: Row): void {
    const isTaken = (key: string): boolean => (this.#owners!.get(key) ?? row).recordId !== row.recordId;
    if (this.#uniqueKeys(row).some(isTaken)) throw duplicateKey(this.description.name!, this.description.key);
  }

  add(row: Row): void {
    for (const key of this.#uniqueKeys(row)) this.#owners!.set(key, row);
    if (this.#sorted && this.#covers(row.doc)) this.#sorted.splice(this.#indexOf(row), 0, row);
  }

  remove(row: Row): void {
    for (const key of this.#uniqueKeys(row)) this.#owners!.delete(key);
    if (this.#sorted && this.#covers(row.doc)) this.#sorted.splice(this.#indexOf(row), 1);
  }

  #indexOf(row: Row): number {
    const sorted = this.#sorted!;
    let low = 0;
    for (let high = sorted.length; low < high;) {
      const middle = (low + high) >>> 1;
      if (this.#order(sorted[middle]!, row) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /** An array has a key for each of its elements. */
  #uniqueKeys({ doc }: Row): string[] {
    if (!this.#owners || !this.#covers(doc)) return [];
    let keys = [''];
    for (const field of this.#fields) {
      const values = [resolve(doc, field) ?? null].flat();
      keys = keys.flatMap((key) => values.map((value) => key + JSON.stringify([value])));
    }
    return keys;
  }
}

export function duplicateKey(index: string, keyPattern: Document): Error {
  const errmsg = `E11000 duplicate key error index: ${index} dup key`;
  return Object.assign(serverError({ code: Code.DuplicateKey, errmsg }), { errmsg, keyPattern });
}
