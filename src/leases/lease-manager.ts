import { randomBytes } from 'node:crypto';
import type { Document } from 'mongodb';
import { ignore } from '../base/async';
import { groupBy, unique } from '../base/collections';
import { performance } from '../base/timers';
import { Code, codeOf } from '../database/driver-errors';
import { estimateMemory } from '../payload/estimate-memory';
import { both, BY_ID, type Change, type Changed, type Table, type Transition } from '../tables/table';
import { Claim, type Leasable, type Lease, MAKE_COUNTS_NUMERIC, weightOf } from './claim';
import type { ClaimedMemory } from './claimed-memory';
import { Heartbeat } from './heartbeat';

/** A lease that has used less than this part of its time is left for the next heartbeat. */
const MIN_RENEWAL_AGE = 1 / 12;

/** Documents that have been claimed with one write, and are yet to be read. */
export interface Batch<Doc> extends Pick<Changed, 'hasYielded'> {
  ids: string[];
  /** How many of them carry the token, at most. */
  count: number;
  token: string;
  /** By `performance.now()`. */
  sentAt: number;
  validUntil: number;
  /** A lone document comes back with its claim. */
  doc?: Doc | undefined;
}

/** What is to become of a claimed document. Those with the same `transition` object share one statement. */
export interface Settlement<Doc> {
  claim: Claim<Doc>;
  transition: Transition;
}

interface ReadOptions {
  /** Leaves out the fields that the holder does not need. Decoding is much of what a small piece of work costs it. */
  projection?: Document;
  /** For documents whose size is not known before they are read. What does not fit is given back with `release`. */
  memory?: ClaimedMemory;
  release?: Transition;
}

/** Takes, renews and ends leases on a table's documents, in batches. Every write is conditional on the lease's token. */
export class LeaseManager<Doc extends Leasable> {
  readonly heartbeat: Heartbeat;
  readonly #held = new Map<string, Claim<Doc>>();
  /** They are renewed too, since large documents can take longer to read than a lease lasts. */
  readonly #unread = new Set<Batch<Doc>>();
  /** These are renewed apart. Their renewal may have to wait for their transaction, and no other lease should. */
  readonly #beingWritten = new Set<Settlement<Doc>[]>();
  #load = 0;

  constructor(
    readonly table: Table<Doc>,
    readonly leaseMs: number,
    private readonly reads: ReadOptions = {},
  ) {
    this.heartbeat = new Heartbeat(table.database, leaseMs, {
      holdsAny: () => this.#held.size + this.#unread.size > 0,
      renewAll: () => this.#renewAll(),
      checkLapses: () => this.#held.forEach((claim) => claim.valid || claim.onLapsed?.()),
    });
  }

  /** The weight of all that is held. */
  get load(): number {
    return this.#load;
  }

  /** The claims that are held on any of these documents, or else all. */
  held(ids?: readonly string[]): Claim<Doc>[] {
    return ids && this.#held.size > 0 ? ids.flatMap((id) => this.#held.get(id) ?? []) : [...this.#held.values()];
  }

  /** Claims those of `ids` that the transition applies to. It must not apply to them twice. `read` must follow. */
  async claim(ids: string[], transitionFor: (lease: Lease) => Transition): Promise<Batch<Doc>> {
    const token = randomBytes(9).toString('base64url');
    const { validUntil, until } = this.#term();
    const transition = transitionFor({ token, until });
    const { count, wasRepeated, hasYielded, doc } = await this.#writeClaim(ids, transition).catch(async (error) => {
      if (codeOf(error) !== Code.TypeMismatch) throw error;
      await this.table.apply(ids, MAKE_COUNTS_NUMERIC, transition.when);
      return { ...(await this.#writeClaim(ids, transition)), wasRepeated: true, hasYielded: false };
    });
    const sentAt = validUntil - this.leaseMs;
    const batch = { ids, count: wasRepeated ? ids.length : count, token, sentAt, validUntil, hasYielded, doc };
    if (batch.count > 0) {
      this.#unread.add(batch);
      this.heartbeat.start();
    }
    return batch;
  }

  /** Reads what a claim has won, in the order of its ids, and holds it until it is dropped. */
  async read(batch: Batch<Doc>): Promise<Claim<Doc>[]> {
    const { ids, count, token } = batch;
    const { memory, release, projection = {} } = this.reads;
    const claims = new Map<string, Claim<Doc>>();
    try {
      if (batch.doc) return [this.#hold(new Claim(batch.doc, token, batch.validUntil))];
      // Large documents take several replies.
      for (let unread = ids; claims.size < count && unread.length > 0;) {
        if (memory?.room === 0) {
          await this.table.apply(unread, release!, { lease: token });
          break;
        }
        const { validUntil } = batch;
        const asked = unread.slice(0, memory?.readable);
        const query = { hint: BY_ID, limit: count, projection };
        const docs = await this.table.findBatch({ _id: { $in: asked }, lease: token }, query);
        for (const [index, doc] of docs.entries()) {
          if (index > 0 && memory?.room === 0) break;
          claims.set(doc._id, this.#hold(new Claim(doc, token, validUntil)));
        }
        unread = docs.length === 0 ? unread.slice(asked.length) : unread.filter((id) => !claims.has(id));
      }
    } catch (error) {
      for (const claim of claims.values()) this.drop(claim);
      throw error;
    } finally {
      this.#unread.delete(batch);
    }
    return ids.flatMap((id) => claims.get(id) ?? []);
  }

  /** Applies transitions to documents that are still ours. Resolves with whether all surely were. `drop` those that it ends. */
  async update(settlements: Settlement<Doc>[]): Promise<boolean> {
    this.#beingWritten.add(settlements);
    try {
      return (await this.table.change(changesFor(settlements))).count === settlements.length;
    } finally {
      this.#beingWritten.delete(settlements);
    }
  }

  /** Renews these now, and marks those that are no longer ours as lost. */
  async renew(claims: Claim<Doc>[]): Promise<void> {
    if (claims.length === 0) return;
    const { validUntil, until } = this.#term();
    const areAllOurs = (await this.#extend(idsOf(claims), tokensOf(claims), until)) === claims.length;
    for (const claim of areAllOurs ? claims : await this.#loseOthers(claims))
      claim.validUntil = Math.max(claim.validUntil, validUntil);
  }

  /** Marks those as lost that are no longer ours, by a read. Until then each is `verifying`. It never rejects. */
  async verify(claims: Claim<Doc>[]): Promise<void> {
    if (claims.length === 0) return;
    const verifying: Promise<void> = this.#loseOthers(claims)
      .catch(ignore)
      .then(() => claims.forEach((claim) => claim.verifying === verifying && (claim.verifying = undefined)));
    for (const claim of claims) claim.verifying = verifying;
    return verifying;
  }

  /** Stops renewing, so that unsettled work is claimed again when the lease runs out. False if it was not held. */
  drop(claim: Claim<Doc>): boolean {
    if (this.#held.get(claim.doc._id) !== claim) return false;
    this.#held.delete(claim.doc._id);
    this.#load -= weightOf(claim.doc);
    this.reads.memory?.release(claim.bytes);
    return true;
  }

  async #writeClaim(ids: string[], transition: Transition): Promise<Changed & Pick<Batch<Doc>, 'doc'>> {
    if (ids.length > 1) return this.table.change([{ ids, transition }], { yieldsToOthers: true });
    let tries = 0;
    const update = (): Document => (tries++, transition.update as Document);
    const doc = await this.table.findAndUpdate(both(transition.when, { _id: ids[0] }), update, { hint: BY_ID });
    return { count: doc ? 1 : 0, wasRepeated: tries > 1, hasYielded: false, doc };
  }

  #hold(claim: Claim<Doc>): Claim<Doc> {
    const earlier = this.#held.get(claim.doc._id);
    if (earlier) this.#lose(earlier);
    this.#held.set(claim.doc._id, claim);
    this.#load += weightOf(claim.doc);
    this.reads.memory?.hold((claim.bytes = estimateMemory(claim.doc)));
    return claim;
  }

  #term(): { validUntil: number; until: Date } {
    const until = new Date(this.table.database.clock.after(this.leaseMs));
    return { validUntil: performance.now() + this.leaseMs, until };
  }

  /** In a backlog most claims are a moment old, and renewing them would cost more than claiming did. */
  async #renewAll(): Promise<void> {
    const written = new Set([...this.#beingWritten].flat().map(({ claim }) => claim));
    const { validUntil, until } = this.#term();
    // A lease is timed by the real clock, which a manual one leaves behind.
    const minAgeMs = this.table.database.time.isManual ? 0 : this.leaseMs * MIN_RENEWAL_AGE;
    const isOld = (each: { validUntil: number }): boolean => validUntil - each.validUntil >= minAgeMs;
    const batches = [...this.#unread].filter(isOld).map(async (batch) => {
      await this.#extend(batch.ids, [batch.token], until);
      batch.validUntil = Math.max(batch.validUntil, validUntil);
    });
    const old = this.held().filter(isOld);
    const renewals = [false, true].map((isApart) => this.renew(old.filter((claim) => written.has(claim) === isApart)));
    await Promise.all([...renewals, ...batches]);
  }

  #extend(ids: string[], tokens: string[], until: Date): Promise<number> {
    const extension = { when: { lease: { $in: tokens } }, update: { $max: { due: until } } };
    return this.table.apply(ids, extension, {}, { noTransaction: true });
  }

  /** Resolves with those that are still ours. */
  async #loseOthers(claims: Claim<Doc>[]): Promise<Claim<Doc>[]> {
    const filter = { _id: { $in: idsOf(claims) }, lease: { $in: tokensOf(claims) } };
    const kept = await this.table.find(filter, { hint: BY_ID, projection: { lease: 1 } });
    const tokens = new Map(kept.map(({ _id, lease }) => [_id, lease]));
    for (const claim of claims) if (tokens.get(claim.doc._id) !== claim.token) this.#lose(claim);
    return claims.filter(({ doc, token }) => tokens.get(doc._id) === token);
  }

  #lose(claim: Claim<Doc>): void {
    if (!this.drop(claim)) return;
    claim.lost = true;
    claim.onLost?.();
  }
}

const idsOf = (claims: Claim<Leasable>[]): string[] => claims.map(({ doc }) => doc._id);
const tokensOf = (claims: Claim<Leasable>[]): string[] => unique(claims.map(({ token }) => token));

function changesFor(settlements: Settlement<Leasable>[]): Change[] {
  return [...groupBy(settlements, ({ transition }) => transition)].flatMap(([transition, alike]) => {
    const claims = alike.map(({ claim }) => claim);
    const byToken = groupBy(claims, ({ token }) => token);
    return [...byToken].map(([lease, batch]) => ({ ids: idsOf(batch), where: { lease }, transition }));
  });
}
