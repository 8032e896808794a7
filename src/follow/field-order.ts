import type { Document } from 'mongodb';
import type { Attempt, Entry } from '../channel/transport';
import { idText } from '../database/id-text';
import type { SortKey } from './cursor';

export const PAGE_SIZE = 1000;

interface SortedEntry extends Entry {
  sortKey: SortKey;
}

/** Reads a collection in the order of `trackField`. Documents without that field are left out. */
export class FieldOrder {
  constructor(private readonly field: string) {}

  async last(attempt: Attempt): Promise<SortKey | undefined> {
    return (await this.#find(attempt, [], -1, 1))[0]?.sortKey;
  }

  /** Reads the keys of the next documents. Fewer than `PAGE_SIZE` means that there are no more. */
  page(attempt: Attempt, after: SortKey | undefined, upTo?: SortKey): Promise<SortedEntry[]> {
    const conditions = [after ? this.above(after) : [], upTo ? this.#compare('$lte', '$lt', '$lte', upTo) : []];
    return this.#find(attempt, conditions.flat(), 1, PAGE_SIZE);
  }

  above(sortKey: SortKey): Document[] {
    return this.#compare('$gte', '$gt', '$gt', sortKey);
  }

  /** Uses `$expr`, because a plain `$gt` would match only values of the same type. */
  #compare(loosely: string, strictly: string, onTie: string, { value, _id }: SortKey): Document[] {
    const by = (operator: string, field: string, operand: unknown): Document => ({
      [operator]: [`$${field}`, { $literal: operand }],
    });
    if (_id === undefined) return [{ $expr: by(onTie, this.field, value) }];
    // The first condition is the one that an index can serve.
    return [
      { $expr: by(loosely, this.field, value) },
      { $expr: { $or: [by(strictly, this.field, value), by(onTie, '_id', _id)] } },
    ];
  }

  async #find(attempt: Attempt, conditions: Document[], order: 1 | -1, limit: number): Promise<SortedEntry[]> {
    const { field } = this;
    const found = attempt.collection.find(
      { $and: [{ [field]: { $ne: null } }, ...conditions] },
      {
        sort: new Map([field, '_id'].map((each) => [each, order])),
        projection: { value: `$${field}` },
        limit,
        batchSize: limit,
      },
    );
    return (await attempt.reply(found.toArray())).map((document) => ({
      id: idText(document._id),
      document,
      sortKey: field === '_id' ? { value: document._id } : { value: document.value as unknown, _id: document._id },
    }));
  }
}
