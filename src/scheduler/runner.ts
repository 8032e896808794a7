import { randomUUID } from 'node:crypto';
import { ignore, settleWithin } from '../base/async';
import { invalid } from '../base/errors';
import { performance } from '../base/timers';
import { isRecurring } from '../calendar/timing';
import { CachedRead } from '../leases/cached-read';
import { type Lease, weightOf } from '../leases/claim';
import { isolationMs, runIsolated } from '../leases/crash-policy';
import { LeaseManager } from '../leases/lease-manager';
import { maxBatchSize } from '../leases/options';
import { type Consumer, type Incoming, Poller, type Selection } from '../leases/poller';
import { both, type Transition } from '../tables/table';
import { ClaimedSchedule } from './claimed-schedule';
import { faultIn, isLargeCatchUp, overlapOf } from './delivery';
import { findDueRuns, type PauseTimes } from './due-runs';
import type { TriggerReport } from './internals';
import { Publisher } from './publisher';
import {
  type Claimed,
  damageOf,
  DUE_INDEX,
  DUE_TOPIC,
  FIRING_SHAPE,
  isAllPaused,
  type ScheduleDocument,
} from './schedule-document';
import type { SchedulerContext } from './scheduler';
import { FRESH_CLAIM_MS, FRESH_PAUSE_MS } from './store';
import { scheduleTransition, storeTransition } from './transitions';

/** So many batches are held at once: one is published while the next is claimed. */
const MAX_BATCHES = 3;
/**
 * Schedules with a source or a large catch-up, and suspected ones, have a capacity of their own. What exceeds it is put
 * off, since the index cannot tell them from the plain ones that they would stand before.
 */
const MAX_SLOW_WEIGHT = 1000;
const PUT_OFF_MS = { min: 100, max: 10_000 };
/** Occurrences of one batch that are published at once. */
const MAX_UNWRITTEN = 5000;
/** A schedule whose process has died in so many isolated runs in a row is marked as failed. */
const MAX_ISOLATED_RUNS = 3;
/** After each further crash, suspected schedules are fired in parts that are so many times smaller. */
const SPLIT = 8;
const UNREAD = { status: 0, due: 0, lease: 0, timingHash: 0 };
const LOCK_POLL_MS = 20;
const CLOSE_DEADLINE_MS = 3000;
const RELEASE_DEADLINE_MS = 1000;

/**
 * Claims due schedules, publishes their occurrences under keys, and moves them on. The keys give exactly once; the
 * lease saves duplicate work and makes `cancel` truthful.
 */
export class Runner implements Consumer<ScheduleDocument> {
  readonly #leases: LeaseManager<ScheduleDocument>;
  readonly #publisher: Publisher;
  readonly #pause = new CachedRead(() => this.context.store.readPause(), FRESH_PAUSE_MS);
  readonly #tasks = new Set<Promise<unknown>>();
  readonly #closing = new AbortController();
  /** Aborts when closing has waited long enough. */
  readonly #leaving = new AbortController();
  #poller: Poller<ScheduleDocument> | undefined;
  /** The slow schedules that are held: their weight, when the last one ended, and how long it took. */
  #slow = { weight: 0, movedAt: 0, tookMs: 0 };
  #stopped: Promise<void> | undefined;

  constructor(private readonly context: SchedulerContext) {
    this.#leases = new LeaseManager(context.store.table, context.options.leaseMs, { projection: UNREAD });
    this.#publisher = new Publisher(context, this.#leases, this.#closing.signal);
  }

  start(): void {
    if (this.#closing.signal.aborted) return;
    const { notifier, options, reporter } = this.context;
    this.#poller ??= new Poller(this.#leases, notifier, this, {
      ...{ filter: { status: 'active' }, index: DUE_INDEX, weighted: true, topic: DUE_TOPIC },
      ...{ pollIntervalMs: options.pollIntervalMs, onError: reporter.error },
    });
  }

  /** Publishes now: an extra occurrence of a recurring schedule, or a one-off's only one. */
  trigger(doc: ScheduleDocument, report?: TriggerReport): Promise<boolean> {
    return this.#track(isRecurring(doc.timing) ? this.#addOccurrence(doc, report) : this.#fireNow(doc, report));
  }

  /** Claims no more, and gives what is claimed some time to finish. `trigger` still works. */
  stop(): Promise<void> {
    this.#closing.abort();
    return (this.#stopped ??= settleWithin(this.#idle(), CLOSE_DEADLINE_MS));
  }

  /** What has not finished in time, such as a large source, is handed back. */
  async close(): Promise<void> {
    await this.stop();
    this.#leaving.abort();
    await settleWithin(this.#idle(), RELEASE_DEADLINE_MS);
  }

  capacity(): number {
    return MAX_BATCHES * maxBatchSize(this.#leases.leaseMs) - Math.max(0, this.#leases.load - this.#slow.weight);
  }

  /** A failed read counts as a pause, which hands claims back. It comes again in `select`, where the poller reports it. */
  isRestricted(): boolean {
    return !this.#pause.value || isAllPaused(this.#pause.value);
  }

  async select(): Promise<Selection | undefined> {
    return isAllPaused(await this.#pause.read()) ? { ids: [], nextDue: Infinity } : undefined;
  }

  claimTransition(lease: Lease, now: Date): Transition {
    return storeTransition({ type: 'claim', lease, now });
  }

  /** `pauseAll` is read after the claim, so that nothing starts once it has resolved. */
  async accept({ claims: reading, earlier }: Incoming<ScheduleDocument>): Promise<void> {
    const [claims] = await Promise.all([reading, this.#pause.read().catch(ignore), earlier]);
    if (claims.length === 0) return;
    // A batch that was held up on its way here may have been paused or cancelled meanwhile.
    if (this.#pause.ageMs > FRESH_PAUSE_MS) await this.#pause.read().catch(ignore);
    const renewedAt = claims[0]!.validUntil - this.#leases.leaseMs;
    if (performance.now() - renewedAt > FRESH_CLAIM_MS)
      await Promise.allSettled([this.#pause.read(), this.#leases.verify(claims)]);
    void this.#track(this.isRestricted() ? this.#publisher.release(claims) : this.#fire(claims));
  }

  async #idle(): Promise<void> {
    await this.#poller?.stop();
    while (this.#tasks.size > 0) await Promise.allSettled(this.#tasks);
  }

  #track<T>(task: Promise<T>): Promise<T> {
    this.#tasks.add(task);
    return task.finally(() => {
      this.#tasks.delete(task);
      this.#poller?.capacityFreed();
    });
  }

  async #fire(claims: Claimed[]): Promise<void> {
    const publisher = this.#publisher;
    const now = this.#now;
    const pause = this.#pause.value;
    const putOff: Claimed[] = [];
    const suspects: ClaimedSchedule[] = [];
    let together: ClaimedSchedule[] = [];
    let unwritten = 0;
    for (const [index, claim] of claims.entries()) {
      const schedule = this.#withDueRuns(claim, now, pause);
      if (!schedule) continue;
      const { doc } = claim;
      const runs = schedule.dueRuns.runs.length;
      if (!doc.source && !isSuspected(doc) && !isLargeCatchUp(doc, runs)) {
        together.push(schedule);
        unwritten += runs;
      } else if (this.#slow.weight >= MAX_SLOW_WEIGHT) {
        putOff.push(claim);
      } else {
        if (this.#slow.weight === 0) this.#slow = { weight: 0, movedAt: performance.now(), tookMs: 0 };
        this.#slow.weight += weightOf(doc);
        if (isSuspected(doc)) suspects.push(schedule);
        else this.#trackSlow([schedule], publisher.publish([schedule], now));
      }
      if (unwritten < MAX_UNWRITTEN) continue;
      await publisher.publish(together, now);
      [together, unwritten] = [[], 0];
      // Some of the rest may have been cancelled meanwhile.
      await this.#leases.verify(claims.slice(index + 1));
    }
    for (const part of this.#split(suspects)) this.#trackSlow(part, this.#fireIsolated(part, now));
    await Promise.all([publisher.publish(together, now), publisher.release(putOff, this.#putOffMs)]);
  }

  /** Most suspects have only met unrelated crashes, and thousands would take long one at a time. */
  #split(suspects: ClaimedSchedule[]): ClaimedSchedule[][] {
    if (suspects.length === 0) return [];
    // All that are held count. Otherwise each part that ends would let in a few more, to be split again.
    const maxSize = this.#leases.held().filter(({ doc }) => isSuspected(doc)).length / SPLIT;
    const sizeFor = ({ claim: { doc } }: ClaimedSchedule): number =>
      doc.trial ? 1 : Math.min(maxSize, MAX_SLOW_WEIGHT / SPLIT ** (doc.claims! - 2));
    const parts: ClaimedSchedule[][] = [];
    for (const suspect of suspects.toSorted((a, b) => sizeFor(b) - sizeFor(a))) {
      const last = parts.at(-1);
      if (last && last.length + 1 <= sizeFor(suspect)) last.push(suspect);
      else parts.push([suspect]);
    }
    return parts;
  }

  #trackSlow(schedules: ClaimedSchedule[], firing: Promise<unknown>): void {
    const began = performance.now();
    const end = (): void => {
      const weight = schedules.reduce((left, { claim }) => left - weightOf(claim.doc), this.#slow.weight);
      this.#slow = { weight, movedAt: performance.now(), tookMs: performance.now() - began };
    };
    void this.#track(firing.finally(end));
  }

  /** About when there will be room. With a fixed time, claiming a large backlog again and again would delay plain schedules. */
  get #putOffMs(): number {
    const slowMs = Math.max(this.#slow.tookMs, performance.now() - this.#slow.movedAt);
    return Math.min(PUT_OFF_MS.max, PUT_OFF_MS.min + slowMs / 2);
  }

  /** Gives nothing for a schedule that cannot be fired, and sees to it. */
  #withDueRuns(claim: Claimed, now: number, pause: PauseTimes | undefined): ClaimedSchedule | undefined {
    const { store, reporter, options } = this.context;
    const newerFormat = store.table.setup.newerFormat(claim.doc);
    if (newerFormat) {
      // A process of the release that wrote it will take it when our lease has run out.
      reporter.error(newerFormat);
      return void this.#leases.drop(claim);
    }
    try {
      const damage = damageOf(claim.doc, FIRING_SHAPE);
      if (damage) throw invalid(damage);
      const dueRuns = findDueRuns(claim.doc, now, options.misfireThresholdMs, pause);
      return new ClaimedSchedule(claim, dueRuns, this.#leases, this.#leaving.signal);
    } catch (error) {
      return void this.#track(this.#publisher.fail(claim, error));
    }
  }

  /** Fires schedules that may be what has killed their processes, apart from all such work. A crash counts against a lone one. */
  async #fireIsolated(schedules: ClaimedSchedule[], now: number): Promise<void> {
    const claims = schedules.map(({ claim }) => claim);
    const lone = claims.length === 1 ? claims[0] : undefined;
    const earlierRuns = lone?.doc.trial?.count ?? 0;
    if (lone && earlierRuns >= MAX_ISOLATED_RUNS)
      return this.#publisher.fail(
        lone,
        new Error(`its process died or stalled in each of the last ${earlierRuns} tries to fire it`),
      );
    const fire = async (): Promise<void> => {
      const transition = lone && scheduleTransition(lone.doc, { type: 'isolate' });
      // The wait for this run may have been long, so these also look for a cancel or a pause.
      const [isRecorded, leases] = await Promise.all([
        !transition || this.#leases.update([{ claim: lone, transition }]).catch(() => false),
        this.context.store.activeLeases(claims.map(({ doc }) => doc._id)).catch(ignore),
        this.#pause.read().catch(ignore),
      ]);
      for (const each of schedules)
        each.withheld = !isRecorded || this.isRestricted() || leases?.get(each.claim.doc._id) !== each.claim.token;
      await this.#publisher.publish(schedules, now);
    };
    let firing: Promise<void> | undefined;
    await runIsolated(isolationMs(earlierRuns), this.#closing.signal, () => (firing = fire()));
    await (firing ?? this.#publisher.release(claims));
  }

  /** Resolves with whether this call has published the one-off. If the write fails, the schedule stays and is due. */
  async #fireNow(doc: ScheduleDocument, report: TriggerReport | undefined): Promise<boolean> {
    const claim = await this.#take(doc, 'claimNow');
    if (!claim) return false;
    const now = this.#now;
    const schedule = this.#withDueRuns(claim, now, undefined);
    return schedule !== undefined && (await this.#publisher.publish([schedule], now, report)) > 0;
  }

  async #addOccurrence(doc: ScheduleDocument, report: TriggerReport | undefined): Promise<boolean> {
    const { store, reporter } = this.context;
    const { _id: key, series, topic } = doc;
    // `overlap` rests on a query of the jobs, so no other process may add an occurrence until ours is stored.
    let lock: Claimed | undefined;
    while (overlapOf(doc) && !(lock = await this.#take(doc, 'lock'))) {
      if (!(await store.table.findOne({ _id: key, series, topic }, { _id: 1 }))) return false;
      await store.table.database.time.pause(LOCK_POLL_MS);
    }
    const now = new Date(this.#now);
    try {
      await this.#publisher.delivery.deliver({ doc, run: now.getTime(), key: randomUUID(), report });
    } catch (error) {
      throw faultIn(error) ?? error;
    } finally {
      if (lock) await this.#publisher.unlock(lock);
    }
    await store.table.apply([key], storeTransition({ type: 'countExtraRun', now }), { series }, { once: true });
    reporter.emit('fired', { key, topic, scheduledFor: now });
    return true;
  }

  /** Claims the schedule out of its turn, if it is still the one that was read. */
  async #take({ _id, series, topic }: ScheduleDocument, type: 'claimNow' | 'lock'): Promise<Claimed | undefined> {
    const batch = await this.#leases.claim([_id], (lease) => {
      const { when, update } = storeTransition({ type, lease, now: new Date(this.#now) });
      return { when: both({ series, topic }, when), update };
    });
    return (await this.#leases.read(batch))[0];
  }

  get #now(): number {
    return this.context.bus.database.clock.now();
  }
}

/** After one crash a batch is simply fired again. */
function isSuspected({ claims = 1, trial }: ScheduleDocument): boolean {
  return claims > 2 || trial !== undefined;
}
