import { deferred, type Deferred } from '../../base/async';
import { bsonBytes } from '../../payload/bson-size';
import { detachFromReply } from '../format';
import type { Entry, Recent } from '../transport';

interface Link {
  entry: Entry;
  bytes: number;
  next?: Link | undefined;
}

/** The latest documents, with none missing, up to the one that the live reader read last. Replays share them. */
export class History {
  /** Whether nothing older than the first entry is stored. */
  complete = false;
  /** In a change stream, a time after which no entry is missing. */
  since: bigint | undefined;
  /** Rises whenever entries are dropped. */
  losses = 0;
  readonly #links = new Map<string, Link>();
  readonly #awaited = new Map<string, Deferred<void>>();
  #first: Link | undefined;
  #last: Link | undefined;
  #bytes = 0;

  constructor(readonly limits: { maxBytes: number; maxDocuments: number }) {}

  get length(): number {
    return this.#links.size;
  }

  get first(): Entry | undefined {
    return this.#first?.entry;
  }

  get(id: string): Entry | undefined {
    return this.#links.get(id)?.entry;
  }

  /** In a change stream, the last entry up to this time. */
  at(time: bigint): Entry | undefined {
    let found: Entry | undefined;
    for (let link = this.#first; link && link.entry.time! <= time; link = link.next) found = link.entry;
    return found;
  }

  /** The entry after the one with this id, which must be held. There is none after the live reader's position. */
  after(id: string): Entry | undefined {
    return this.#links.get(id)!.next?.entry;
  }

  append(entry: Entry): void {
    detachFromReply(entry.document);
    const link = this.#link(entry);
    if (this.#last) this.#last.next = link;
    this.#last = link;
    this.#first ??= link;
    this.#awaited.get(entry.id)?.resolve();
    this.#awaited.delete(entry.id);
    this.#trim();
  }

  /**
   * Extends the history backwards with what was read from the database, and returns the entries that the live reader
   * has yet to reach. `lossesBefore` is the value of `losses` when that read began.
   */
  prepend({ entries, complete, since }: Recent, hasRead: (entry: Entry) => boolean, lossesBefore: number): Entry[] {
    const readCount = entries.findLastIndex(hasRead) + 1;
    let end = entries.findIndex(({ id }) => this.#links.has(id));
    if (end < 0) {
      // With no entry in common, the two lists are adjacent only if nothing was dropped during the read.
      if (this.losses !== lossesBefore) return entries.slice(readCount);
      end = readCount;
    }
    for (const entry of entries.slice(0, end).reverse()) {
      const link = this.#link(entry);
      link.next = this.#first;
      this.#first = link;
      this.#last ??= link;
    }
    if (this.losses === lossesBefore) {
      this.complete ||= complete;
      if (since !== undefined && since < (this.since ?? Infinity)) this.since = since;
    }
    this.#trim();
    return entries.slice(readCount);
  }

  /** Resolves when the live reader has read this document, or has had a gap. */
  whenAppended(id: string): Promise<void> {
    if (!this.#awaited.has(id)) this.#awaited.set(id, deferred());
    return this.#awaited.get(id)!.promise;
  }

  clear(): void {
    this.#links.clear();
    this.#first = this.#last = undefined;
    this.#bytes = 0;
    this.#markIncomplete();
    for (const { resolve } of this.#awaited.values()) resolve();
    this.#awaited.clear();
  }

  #link(entry: Entry): Link {
    const link: Link = { entry, bytes: bsonBytes(entry.document) };
    this.#links.set(entry.id, link);
    this.#bytes += link.bytes;
    return link;
  }

  #trim(): void {
    const { maxBytes, maxDocuments } = this.limits;
    while (this.#first?.next && (this.#bytes > maxBytes || this.#links.size > maxDocuments)) {
      this.#links.delete(this.#first.entry.id);
      this.#bytes -= this.#first.bytes;
      this.#first = this.#first.next;
      this.#markIncomplete();
    }
  }

  #markIncomplete(): void {
    this.complete = false;
    this.since = undefined;
    this.losses++;
  }
}
