import { randomBytes } from 'node:crypto';
import type { AnyBulkWriteOperation, Collection, Document } from 'mongodb';
import { Batcher } from '../base/batcher';
import { MIB } from '../base/heap';
import { performance } from '../base/timers';
import { isBsonError } from '../database/driver-errors';
import { weigh } from '../payload/weigh';
import { BatchLimit } from './batch-limit';
import { Claim, type Leasable, type Outcome, type Settlement, type Stamp, type Update } from './claim';
import type { ClaimedMemory } from './claimed-memory';
import { Renewal } from './renewal';
import type { Table } from './table';

const BY_ID = '_id_';

/** Takes, renews and ends leases on a table's documents, in batches. Every write is fenced by the lease's token. */
export class Leases<Doc extends Leasable> {
  readonly renewal: Renewal;
  readonly batchLimit: BatchLimit;
  readonly #held = new Map<string, Claim<Doc>>();
  /** They are renewed too, since large documents can take longer to read than a lease lasts. */
  readonly #unread = new Set<Stamp>();
  readonly #settlements = new Batcher<Settlement<Doc>[], boolean>((batch) => this.#write(batch), {
    maxItems: 5000,
    bytesOf: (settlements) => settlements[0]?.bytes ?? 0,
    maxBytes: 4 * MIB,
    isItemFault: isBsonError,
  });
  #load = 0;

  constructor(
    readonly table: Pick<Table<Doc>, 'database' | 'retry' | 'readBatch' | 'ready' | 'forget'>,
    readonly leaseMs: number,
    private readonly memory?: ClaimedMemory,
  ) {
    this.batchLimit = new BatchLimit(leaseMs);
    this.renewal = new Renewal(table.database, leaseMs, {
      holdsAny: () => this.#held.size + this.#unread.size > 0,
      renewAll: async () => {
        await Promise.all([this.confirm(this.held), ...[...this.#unread].map((stamp) => this.#renewStamp(stamp))]);
      },
      checkLapses: () => this.#held.forEach((claim) => claim.valid || claim.onLapsed?.()),
    });
  }

  /** The weight of all that is held. */
  get load(): number {
    return this.#load;
  }

  get held(): Claim<Doc>[] {
    return [...this.#held.values()];
  }

  /** The claims that are held on any of these documents. */
  among(ids: readonly string[]): Claim<Doc>[] {
    return this.#held.size === 0 ? [] : ids.flatMap((id) => this.#held.get(id) ?? []);
  }

  /** Claims those of `ids` that match `filter`, which must no longer match once they are claimed. `collect` must follow. */
  async stamp(ids: string[], filter: Document, fields: Document = {}): Promise<Stamp<Doc>> {
    const lease = randomBytes(9).toString('base64url');
    const { validUntil, due } = this.#term();
    const update = { $set: { ...fields, lease, due }, $inc: { attempts: 1, claims: 1 } };
    let tries = 0;
    const { matchedCount, doc } = await this.#retry<{ matchedCount: number; doc?: Doc }>(async (collection) => {
      tries++;
      if (ids.length > 1) return collection.updateMany({ ...filter, _id: { $in: ids } }, update, { hint: BY_ID });
      const options = {
        hint: BY_ID as unknown as Document,
        returnDocument: 'after',
        includeResultMetadata: true,
      } as const;
      const { value } = await collection.findOneAndUpdate({ ...filter, _id: ids[0]! }, update, options);
      return value ? { matchedCount: 1, doc: value as Doc } : { matchedCount: 0 };
    });
    // After a lost reply, an earlier try may have taken them.
    const stamp = {
      ids,
      count: tries === 1 ? matchedCount : ids.length,
      lease,
      sentAt: validUntil - this.leaseMs,
      validUntil,
      doc,
    };
    this.batchLimit.observe(ids.length, performance.now() - stamp.sentAt);
    if (stamp.count > 0) {
      this.#unread.add(stamp);
      this.renewal.start();
    }
    return stamp;
  }

  /**
   * Reads what a stamp has won, in the order of its ids, and holds it until it is settled. What there is no memory for
   * is handed back, with the expressions of `surplus` set.
   */
  async collect(stamp: Stamp<Doc>, surplus?: Document): Promise<Claim<Doc>[]> {
    const { ids, count, lease } = stamp;
    const { memory } = this;
    const claims = new Map<string, Claim<Doc>>();
    try {
      if (stamp.doc) return [this.#hold(new Claim(stamp.doc, lease, stamp.validUntil))];
      // Large documents take several replies.
      for (let unread = ids; claims.size < count && unread.length > 0;) {
        if (memory?.room === 0) {
          await this.#handBackUnread(unread, lease, surplus);
          break;
        }
        const { validUntil } = stamp;
        const asked = unread.slice(0, memory?.readable);
        const filter = { _id: { $in: asked }, lease };
        const docs = await this.table.readBatch({ filter, hint: BY_ID, limit: count });
        for (const [index, doc] of docs.entries()) {
          if (index > 0 && memory?.room === 0) break;
          claims.set(doc._id, this.#hold(new Claim(doc, lease, validUntil)));
        }
        unread = docs.length === 0 ? unread.slice(asked.length) : unread.filter((id) => !claims.has(id));
      }
    } catch (error) {
      for (const claim of claims.values()) this.release(claim);
      throw error;
    } finally {
      this.#unread.delete(stamp);
    }
    return ids.flatMap((id) => claims.get(id) ?? []);
  }

  /**
   * Ends leases with their outcomes. For one that has passed to another process, nothing is written. Resolves with
   * false if that may be so of any in the same write.
   */
  settle(settlements: Settlement<Doc>[]): Promise<boolean> {
    return this.#settlements.add(settlements).finally(() => settlements.forEach(({ claim }) => this.release(claim)));
  }

  /** Updates the document if the claim still holds and `condition` matches. Resolves with whether it did. */
  async amend({ doc, token }: Claim<Doc>, update: Update, condition: Document = {}): Promise<boolean> {
    const filter = { ...condition, _id: doc._id, lease: token };
    return (await this.#retry((collection) => collection.updateOne(filter, update))).matchedCount > 0;
  }

  /** Renews these now, and marks those that are no longer ours as lost. */
  async confirm(claims: Claim<Doc>[]): Promise<void> {
    if (claims.length === 0) return;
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

  /** Stops renewing, so that unsettled work is claimed again when the lease runs out. False if it was not held. */
  release(claim: Claim<Doc>): boolean {
    if (this.#held.get(claim.doc._id) !== claim) return false;
    this.#held.delete(claim.doc._id);
    this.#load -= claim.doc.weight ?? 1;
    this.memory?.release(claim.bytes);
    return true;
  }

  /** Resolves when every outcome so far is written or has failed. */
  settled(): Promise<void> {
    return this.#settlements.idle();
  }

  #hold(claim: Claim<Doc>): Claim<Doc> {
    const earlier = this.#held.get(claim.doc._id);
    if (earlier) this.#lose(earlier);
    this.#held.set(claim.doc._id, claim);
    this.#load += claim.doc.weight ?? 1;
    this.memory?.hold((claim.bytes = weigh(claim.doc)));
    return claim;
  }

  async #handBackUnread(ids: string[], lease: string, fields: Document | undefined): Promise<void> {
    const counts = { attempts: { $add: ['$attempts', -1] }, claims: { $add: ['$claims', -1] } };
    const update = [{ $set: { ...fields, ...counts } }, { $unset: 'lease' }];
    await this.#retry((collection) => collection.updateMany({ _id: { $in: ids }, lease }, update, { hint: BY_ID }));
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

  async #write(groups: Settlement<Doc>[][]): Promise<boolean[]> {
    const batch = groups.flat();
    const written = await this.#retry((collection) => collection.bulkWrite(statementsFor(batch), { ordered: false }));
    return groups.map(() => written.matchedCount + written.deletedCount === batch.length);
  }

  async #renewStamp(stamp: Stamp): Promise<void> {
    const { validUntil, due } = this.#term();
    const filter = { _id: { $in: stamp.ids }, lease: stamp.lease };
    await this.#retry((collection) => collection.updateMany(filter, { $max: { due } }, { hint: BY_ID }));
    stamp.validUntil = Math.max(stamp.validUntil, validUntil);
  }

  #lose(claim: Claim<Doc>): void {
    if (!this.release(claim)) return;
    claim.lost = true;
    claim.onLost?.();
  }
}

/** A claim that is taken back leaves the record of earlier crashes as it is. Any other outcome clears that. */
export function ending(update: Update): Document {
  const crashes = update.$inc?.claims === undefined && { claims: true, trial: true };
  return { ...update, $unset: { ...update.$unset, lease: true, ...crashes } };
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
      return outcome === 'delete' ? { deleteMany: target } : { updateMany: { ...target, update: ending(outcome) } };
    }),
  );
}
