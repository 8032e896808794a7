// Random events, in any order that processes and the network could bring about, against the guarantees for jobs.
import { planStart } from '../../src/leases/crash-policy';
import { CANCELLED_SUFFIX, type StoreEvent, storeTransition, workerTransition } from '../../src/queues/transitions';
import { range } from '../support/harness';
import { Model } from '../support/model';

const LEASE_MS = 100;

interface Holder {
  doc: any;
  token: string;
  until: number;
  isRunning: boolean;
}

class Jobs extends Model {
  readonly holders = new Set<Holder>();
  /** By job, since it was last revived. */
  readonly starts = new Map<string, number>();
  readonly cancelled = new Set<string>();
  readonly removed = new Set<string>();
  readonly seen = new Set<string>();

  constructor(
    seed: number,
    readonly maxAttempts: number,
  ) {
    super(seed);
    for (const n of range(6)) {
      const place = n < 4 ? { group: `g${n % 2}`, turn: n, behind: n } : { due: this.date };
      this.docs.set(`${n}`, { _id: `${n}`, state: 'waiting', attempts: 0, runAt: this.date, ...place });
    }
  }

  store(id: string, event: StoreEvent, where?: object) {
    const hasOtherFront = (doc: any) =>
      [...this.docs.values()].some((other) => other._id !== id && other.front && other.group === doc.group);
    const isApplied = this.apply(id, storeTransition(event), where, (doc) => !doc.front || !hasOtherFront(doc));
    if (isApplied) this.seen.add(event.type);
    return isApplied;
  }

  write({ doc, token }: Holder, event: Parameters<typeof workerTransition>[1]) {
    const isApplied = this.apply(doc._id, workerTransition(doc, event), { lease: token });
    if (isApplied) this.seen.add(event.type);
    return isApplied;
  }

  /** Ends the lease, or else frees what a cancel has left held. */
  settle(holder: Holder, event: Parameters<typeof workerTransition>[1]) {
    this.holders.delete(holder);
    const { _id } = holder.doc;
    if (this.write(holder, event)) return true;
    const isHidden = this.docs.get(_id)?.removed === true;
    this.store(_id, { type: 'vacate', isHidden }, { lease: holder.token + CANCELLED_SUFFIX });
    return false;
  }

  claim(id: string) {
    const lease = this.lease(LEASE_MS);
    if (!this.store(id, { type: 'claim', lease, now: this.date, isPrefetched: this.random() < 0.5 })) return undefined;
    const holder = { doc: this.docs.get(id), token: lease.token, until: Number(lease.until), isRunning: false };
    this.holders.add(holder);
    return holder;
  }

  start(holder: Holder, mayUndo: boolean) {
    const { _id, group } = holder.doc;
    // A worker starts nothing once its lease has run out, or it has heard of a cancel.
    if (holder.until <= this.now || this.docs.get(_id)?.lease !== holder.token)
      return this.settle(holder, { type: 'release' });
    const { action, attempt } = planStart(holder.doc, this.maxAttempts);
    if (action === 'bury') {
      expect(holder.doc.trial?.attempt).toBe(this.maxAttempts);
      return this.fail(holder, attempt - 1);
    }
    if (action !== 'run') this.write(holder, { type: 'start', attempt, isolatedRuns: 1 });
    if (action !== 'run' && mayUndo) return this.settle(holder, { type: 'undoStart' });

    const rivals = [...this.holders].filter((each) => each.isRunning && each.until > this.now);
    expect(rivals.filter(({ doc }) => doc._id === _id || (group && doc.group === group))).toEqual([]);
    this.starts.set(_id, (this.starts.get(_id) ?? 0) + 1);
    expect(this.starts.get(_id)).toBeLessThanOrEqual(this.maxAttempts);
    return Object.assign(holder, { isRunning: true, doc: { ...holder.doc, attempts: attempt } });
  }

  fail(holder: Holder, attempts = holder.doc.attempts) {
    const failure = { attempt: attempts, at: this.date, message: 'No.' };
    const retryAt = attempts < this.maxAttempts ? new Date(this.now + 10) : undefined;
    return this.settle(holder, { type: 'fail', attempts, failure, retryAt });
  }

  complete(holder: Holder) {
    this.settle(holder, { type: 'complete', at: this.now, retentionMs: 1e6 });
  }

  moveGroupsOn() {
    for (const id of [...this.docs.keys()]) this.store(id, { type: 'leaveFront', now: this.date }, { front: true });
    const line = [...this.docs.values()].filter(({ behind }) => behind !== undefined);
    for (const { _id } of line.sort((a, b) => a.behind - b.behind))
      this.store(_id, { type: 'promote', now: this.date });
  }

  step() {
    const id = `${Math.floor(this.random() * 6)}`;
    const now = this.date;
    const holder = this.pick(this.holders);
    const ofWorker = holder?.isRunning
      ? [() => this.complete(holder), () => this.fail(holder), () => this.fail(holder)]
      : [
          ...range(3).map(() => () => this.start(holder!, this.random() < 0.2)),
          () => this.settle(holder!, { type: holder!.doc.group && this.random() < 0.5 ? 'stepBack' : 'release' }),
        ];
    const ofOperator = [
      () => this.store(id, { type: 'cancel', now }) && this.cancelled.add(id),
      () => {
        // `retry` waits for the handler of a cancelled job to stop.
        if (this.docs.get(id)?.heldUntil > now) return;
        if (![true, false].some((isGrouped) => this.store(id, { type: 'revive', now, isGrouped, token: 'w' }))) return;
        this.cancelled.delete(id);
        this.starts.delete(id);
      },
      () =>
        this.random() < 0.2 &&
        (this.store(id, { type: 'delete' }) || this.store(id, { type: 'hide', now })) &&
        this.removed.add(id),
      () => this.store(id, { type: 'demote' }),
      () => this.store(id, { type: 'revoke', now }),
    ];
    const crash = () => this.holders.delete(holder!);
    this.pick([
      ...range(4).map(() => () => this.claim(id)),
      () => this.moveGroupsOn(),
      () => (this.now += Math.floor(this.random() * LEASE_MS * 1.2)),
      this.pick(ofOperator)!,
      ...(holder ? [...ofWorker, crash] : []),
    ])!();
  }

  check() {
    for (const doc of this.docs.values()) {
      const { _id, state, due, behind, lease, front, group, attempts } = doc;
      const isSound = {
        waiting: !lease && (behind === undefined ? !!due && !!front === !!group : !due && !front),
        running: !!due && behind === undefined,
        done: !due && !lease && this.starts.has(_id),
        dead: !due && behind === undefined,
      }[state as string];
      const keepsOrders = (!this.cancelled.has(_id) || state === 'dead') && (!this.removed.has(_id) || doc.removed);
      if (!isSound || !keepsOrders || attempts < 0) throw new Error(`Unsound: ${JSON.stringify(doc)}`);
    }
  }

  /** One healthy worker, after all others have died. */
  drain() {
    this.holders.clear();
    for (let round = 0; round < 20; round++) {
      this.now += LEASE_MS + 1;
      this.moveGroupsOn();
      for (const id of [...this.docs.keys()]) {
        const holder = this.claim(id);
        if (holder && this.start(holder, false) === holder) this.complete(holder);
      }
    }
  }
}

it.each([1, 2, 4])('keeps the guarantees for jobs, and loses none, with maxAttempts %i', (maxAttempts) => {
  const seen = new Set<string>();
  for (const seed of range(60, 1)) {
    const jobs = new Jobs(seed * 7919, maxAttempts);
    for (let step = 0; step < 200; step++) {
      jobs.step();
      jobs.check();
    }
    jobs.drain();

    const fates = range(6).map((n) => (jobs.removed.has(`${n}`) ? 'removed' : jobs.docs.get(`${n}`).state));
    expect([seed, fates.filter((fate) => !['removed', 'done', 'dead'].includes(fate))]).toEqual([seed, []]);
    for (const type of jobs.seen) seen.add(type);
  }
  // All events but `progress` and `requeue`.
  expect(seen.size).toBe(16);
});
