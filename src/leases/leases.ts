import { randomBytes } from 'node:crypto';
import type { AnyBulkWriteOperation, Collection, Document } from 'mongodb';
import { ignore, sleep } from '../base/async';
import { Batcher } from '../base/batcher';
import { isBsonError } from '../database/driver-errors';
import type { Table } from './table';

const BY_ID = '_id_';

/** The fields of work that processes compete for. */
export interface Leasable {
  _id: string;
  v: number;
  /** When it may be claimed. Under a lease, that is when the lease runs out, so crashed work needs no sweeper. */
  due?: Date;
  /** The token of the latest claim, until that is settled. */
  lease?: string;
  /** Claims so far. */
  attempts: number;
  /** How much of a process's capacity it takes up, if that is more than 1. */
  weight?: number | undefined;
}

/** One document, held by this process. */
export class Claim<Doc> {
  /** Called once, when the lease is found to be lost. */
  onLost: (() => void) | undefined;
  lost = false;

  constructor(
    readonly doc: Doc,
    readonly token: string,
    /** By `performance.now()`. */
    public validUntil: number,
  ) {}

  get valid(): boolean {
    return !this.lost && performance.now() < this.validUntil;
  }
}

/** What becomes of a claimed document. Claims that are given the same object share one statement. */
export type Outcome = 'delete' | { $set?: Document; $inc?: Document; $unset?: Document };

/** A token that has been written on documents, which are yet to be read. */
export interface Stamp {
  ids: string[];
  /** How many of them carry the token, at most. */
  count: number;
  lease: string;
  validUntil: number;
}

export interface Settlement<Doc> {
  claim: Claim<Doc>;
  outcome: Outcome;
}

/** Takes, renews and ends leases on a table's documents, in batches. Every write is fenced by the lease's token. */
export class Leases<Doc extends Leasable> {
  readonly #held = new Set<Claim<Doc>>();
  readonly #settlements = new Batcher<Settlement<Doc>[], void>((batch) => this.#write(batch.flat()), {
    maxItems: 5000,
    isItemFault: isBsonError,
  });
  #renewing = false;
  #load = 0;

  constructor(
    readonly table: Pick<Table<Doc>, 'database' | 'retry' | 'readBatch' | 'ready' | 'forget'>,
    readonly leaseMs: number,
  ) {}

  /** The weight of all that is held. */
  get load(): number {
    return this.#load;
  }

  /** Claims those of `ids` that match `filter`, which must no longer match once they are claimed. */
  async stamp(ids: string[], filter: Document, fields: Document = {}): Promise<Stamp> {
    const lease = randomBytes(9).toString('base64url');
    const { validUntil, due } = this.#term();
    const update = { $set: { ...fields, lease, due }, $inc: { attempts: 1 } };
    let tries = 0;
    const { matchedCount } = await this.#retry((collection) => {
      tries++;
      return collection.updateMany({ ...filter, _id: { $in: ids } }, update, { hint: BY_ID });
    });
    // After a lost reply, an earlier try may have taken them.
    return { ids, count: tries === 1 ? matchedCount : ids.length, lease, validUntil };
  }

  /** Reads what a stamp has won, in the order of its ids, and holds it until it is settled. */
  async collect({ ids, count, lease, validUntil }: Stamp): Promise<Claim<Doc>[]> {
    const byId = new Map<string, Doc>();
    // Large documents take several replies.
    while (byId.size < count) {
      const unread = byId.size === 0 ? ids : ids.filter((id) => !byId.has(id));
      const docs = await this.table.readBatch({ filter: { _id: { $in: unread }, lease }, hint: BY_ID, limit: count });
      if (docs.length === 0) break;
      for (const doc of docs) byId.set(doc._id, doc);
    }
    const claims = ids.filter((id) => byId.has(id)).map((id) => new Claim(byId.get(id)!, lease, validUntil));
    for (const claim of claims) {
      this.#held.add(claim);
      this.#load += claim.doc.weight ?? 1;
    }
    if (claims.length > 0 && !this.#renewing) void this.#keepRenewing();
    return claims;
  }

  /** Ends leases with their outcomes. For one that has passed to another process, nothing is written. */
  settle(settlements: Settlement<Doc>[]): Promise<void> {
    return this.#settlements.add(settlements);
  }

  /** Updates the document if the claim still holds and `condition` matches. Resolves with whether it did. */
  async amend(
    { doc, token }: Claim<Doc>,
    update: Exclude<Outcome, 'delete'>,
    condition: Document = {},
  ): Promise<boolean> {
    const filter = { ...condition, _id: doc._id, lease: token };
    return (await this.#retry((collection) => collection.updateOne(filter, update))).matchedCount > 0;
  }

  /** Asks the database now, and marks the claims that are no longer ours as lost. */
  async confirm(claims: Claim<Doc>[]): Promise<void> {
    if (claims.length > 0) await this.#renew(claims);
  }

  /** Stops renewing, so that unsettled work is claimed again when the lease runs out. False if it was not held. */
  release(claim: Claim<Doc>): boolean {
    if (!this.#held.delete(claim)) return false;
    this.#load -= claim.doc.weight ?? 1;
    return true;
  }

  /** Resolves when every outcome so far is written or has failed. */
  settled(): Promise<void> {
    return this.#settlements.idle();
  }

  #term(): { validUntil: number; due: Date } {
    return {
      validUntil: performance.now() + this.leaseMs,
      due: new Date(this.table.database.clock.after(this.leaseMs)),
    };
  }

  #retry<T>(operation: (collection: Collection<Leasable>) => Promise<T>): Promise<T> {
    return this.table.retry((collection) => operation(collection as unknown as Collection<Leasable>));
  }

  async #write(batch: Settlement<Doc>[]): Promise<void[]> {
    try {
      await this.#retry((collection) => collection.bulkWrite(statementsFor(batch), { ordered: false }));
      return [];
    } finally {
      for (const { claim } of batch) this.release(claim);
    }
  }

  async #keepRenewing(): Promise<void> {
    const { database } = this.table;
    const periodMs = this.leaseMs / 3;
    this.#renewing = true;
    for (let tookMs = 0; this.#held.size > 0 && !database.signal.aborted;) {
      await sleep(Math.max(0, periodMs - tookMs), database.signal, { keepAlive: false });
      const started = performance.now();
      const claims = [...this.#held];
      // A failure shows as leases that run out. One that ran out in a stall is still ours if nobody has taken it.
      if (claims.length > 0) await database.reply(this.#renew(claims), periodMs).catch(ignore);
      for (const claim of claims) if (!claim.valid) this.#lose(claim);
      tookMs = performance.now() - started;
    }
    this.#renewing = false;
  }

  async #renew(claims: Claim<Doc>[]): Promise<void> {
    const { validUntil, due } = this.#term();
    const filter = {
      _id: { $in: claims.map(({ doc }) => doc._id) },
      lease: { $in: [...new Set(claims.map(({ token }) => token))] },
    };
    const tokens = await this.#retry(async (collection) => {
      const { matchedCount } = await collection.updateMany(filter, { $max: { due } }, { hint: BY_ID });
      if (matchedCount === claims.length) return undefined;
      const kept = await collection.find(filter, { hint: BY_ID, projection: { lease: 1 } }).toArray();
      return new Map(kept.map(({ _id, lease }) => [_id, lease]));
    });
    for (const claim of claims) {
      if (tokens && tokens.get(claim.doc._id) !== claim.token) this.#lose(claim);
      else claim.validUntil = Math.max(claim.validUntil, validUntil);
    }
  }

  #lose(claim: Claim<Doc>): void {
    if (!this.release(claim)) return;
    claim.lost = true;
    claim.onLost?.();
  }
}

function statementsFor(batch: Settlement<Leasable>[]): AnyBulkWriteOperation<Leasable>[] {
  const groups = new Map<Outcome, Map<string, string[]>>();
  for (const { claim, outcome } of batch) {
    const byToken = groups.get(outcome) ?? new Map<string, string[]>();
    groups.set(outcome, byToken);
    if (!byToken.get(claim.token)?.push(claim.doc._id)) byToken.set(claim.token, [claim.doc._id]);
  }
  return [...groups].flatMap(([outcome, byToken]) =>
    [...byToken].map(([lease, ids]) => {
      const target = { filter: { _id: ids.length === 1 ? ids[0]! : { $in: ids }, lease }, hint: BY_ID };
      if (outcome === 'delete') return { deleteMany: target };
      return { updateMany: { ...target, update: { ...outcome, $unset: { ...outcome.$unset, lease: true as const } } } };
    }),
  );
}
