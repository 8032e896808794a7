import { AbstractCursor, type Document, FindCursor } from 'mongodb';
import { Fifo } from '../../base/fifo';
import { stubMissingMethods } from './unsupported';

/** Where a cursor gets its documents. */
export interface Batches<T> {
  next(): Promise<T[]>;
  /** Whether more may follow the last batch. */
  readonly isOpen: boolean;
  close?(): void;
}

/** Replaces the driver's cursors. It decodes each document when that is read. */
export class MemoryCursor<T> {
  readonly #buffer = new Fifo<T>();
  #state: 'new' | 'open' | 'ended' = 'new';

  constructor(
    private readonly batches: Batches<T>,
    private readonly decode: (item: T) => Document,
  ) {}

  /** For a result that comes in one batch. */
  static of<T>(read: () => Promise<T[]>, decode: (item: T) => Document): MemoryCursor<T> {
    return new MemoryCursor({ next: read, isOpen: false }, decode);
  }

  /** As in the driver, it is set once the first reply has arrived. */
  get id(): object | undefined {
    return this.#state === 'new' ? undefined : this;
  }

  get closed(): boolean {
    return this.#state === 'ended' && this.#buffer.length === 0;
  }

  bufferedCount(): number {
    return this.#buffer.length;
  }

  readBufferedDocuments(count = Infinity): Document[] {
    return Array.from({ length: Math.min(count, this.#buffer.length) }, () => this.decode(this.#buffer.shift()!));
  }

  async hasNext(): Promise<boolean> {
    while (this.#buffer.length === 0 && !this.closed) await this.#fill();
    return this.#buffer.length > 0;
  }

  async tryNext(): Promise<Document | null> {
    if (this.#buffer.length === 0 && !this.closed) await this.#fill();
    return this.readBufferedDocuments(1)[0] ?? null;
  }

  async next(): Promise<Document | null> {
    return (await this.hasNext()) ? this.tryNext() : null;
  }

  async toArray(): Promise<Document[]> {
    let all: Document[] = [];
    while (await this.hasNext()) all = all.concat(this.readBufferedDocuments());
    return all;
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Document, void> {
    while (await this.hasNext()) yield* this.readBufferedDocuments(1);
  }

  async close(): Promise<void> {
    this.#state = 'ended';
    this.batches.close?.();
  }

  async #fill(): Promise<void> {
    for (const item of await this.batches.next()) this.#buffer.push(item);
    if (this.#state !== 'ended') this.#state = this.batches.isOpen ? 'open' : 'ended';
  }
}

for (const { prototype } of [FindCursor, AbstractCursor]) stubMissingMethods(MemoryCursor.prototype, prototype);
