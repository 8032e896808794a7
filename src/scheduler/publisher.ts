import { backoffMs } from '../base/backoff';
import { Batcher } from '../base/batcher';
import { describe } from '../base/checks';
import { isOurError, MongodbEventsError, toError } from '../base/errors';
import type { LeaseManager, Settlement } from '../leases/lease-manager';
import type { Transition } from '../tables/table';
import type { ClaimedSchedule } from './claimed-schedule';
import { Delivery, faultIn } from './delivery';
import type { TriggerReport } from './internals';
import type { Claimed, ScheduleDocument } from './schedule-document';
import type { SchedulerContext } from './scheduler';
import { scheduleTransition, storeTransition } from './transitions';

/** Publishes the occurrences of claimed schedules, and records what has become of each. No promise of it rejects. */
export class Publisher {
  readonly delivery: Delivery;
  readonly #writes = new Batcher<Settlement<ScheduleDocument>[]>(
    async (lists) => void (await this.leases.update(lists.flat())),
  );

  /** Once `closing` has aborted, a database that is away is not reported. */
  constructor(
    private readonly context: SchedulerContext,
    private readonly leases: LeaseManager<ScheduleDocument>,
    private readonly closing: AbortSignal,
  ) {
    this.delivery = new Delivery(context);
  }

  /** Resolves with how many have been published. */
  async publish(schedules: ClaimedSchedule[], now: number, report?: TriggerReport): Promise<number> {
    const { reporter } = this.context;
    const writes = schedules.map((schedule) => schedule.publish(this.delivery, report));
    const errors = new Map<Promise<unknown>, unknown>();
    await Promise.all([...new Set(writes)].map((write) => write.catch((error: unknown) => errors.set(write, error))));
    for (const error of new Set(errors.values())) if (!faultIn(error)) this.#report(error);

    /** Schedules that move in the same way share a transition, and so one statement. */
    const advances = new Map<string, Transition>();
    const settlements: Settlement<ScheduleDocument>[] = [];
    const failures: Promise<void>[] = [];
    const fired = schedules.filter(({ claim, dueRuns, withheld }, index) => {
      const { doc } = claim;
      const error = errors.get(writes[index]!);
      if (error !== undefined && faultIn(error)) {
        failures.push(this.fail(claim, faultIn(error)));
      } else if (error !== undefined || withheld) {
        const due = error === undefined ? doc.runAt : this.#after(backoffMs(doc.attempts, 200, 30_000));
        settlements.push({ claim, transition: scheduleTransition(doc, { type: 'retry', due }) });
      } else {
        const likeness = `${dueRuns.next} ${dueRuns.runs.length} ${doc.remaining === undefined} ${doc.timing.jitterMs ? doc._id : ''}`;
        if (!advances.has(likeness)) advances.set(likeness, scheduleTransition(doc, { type: 'advance', dueRuns, now }));
        settlements.push({ claim, transition: advances.get(likeness)! });
        return true;
      }
      return false;
    });
    await Promise.all([this.#settle(settlements), ...failures]);

    for (const { claim, dueRuns } of fired) {
      const { _id: key, topic, misfire = 'once' } = claim.doc;
      if (dueRuns.firstMissed !== undefined)
        reporter.emit('misfired', { key, topic, misfire, scheduledFor: new Date(dueRuns.firstMissed) });
      for (const run of dueRuns.runs) reporter.emit('fired', { key, topic, scheduledFor: new Date(run) });
    }
    return fired.length;
  }

  async fail(claim: Claimed, cause: unknown): Promise<void> {
    const { message } = toError(cause);
    const { doc } = claim;
    const transition = scheduleTransition(doc, { type: 'fail', message });
    const hasFailed = await this.leases.update([{ claim, transition }]).catch(() => false);
    // If its definition has changed, it is tried again at once.
    await this.#settle([{ claim, transition: scheduleTransition(doc, { type: 'retry', due: doc.runAt }) }]);
    if (!hasFailed) return;
    const text = `The schedule ${describe(doc._id)} has failed, and waits for a new definition or resume(): ${message}`;
    this.context.reporter.error(
      new MongodbEventsError(isOurError(cause) ? cause.code : 'INVALID_ARGUMENT', text, { cause }),
    );
  }

  /** For claims whose work has not begun. They fall due as before, or after `delayMs`. */
  release(claims: Claimed[], delayMs?: number): Promise<void> {
    const due = delayMs === undefined ? undefined : this.#after(delayMs);
    const transition = storeTransition({ type: 'release', due });
    const settlements = claims.map((claim) => ({ claim, transition }));
    return this.#settle(settlements, due?.getTime() ?? 0);
  }

  unlock(claim: Claimed): Promise<void> {
    return this.#settle([{ claim, transition: storeTransition({ type: 'unlock' }) }], 0);
  }

  /** `due` is for transitions that do not show the new time. */
  async #settle(settlements: Settlement<ScheduleDocument>[], due?: number): Promise<void> {
    if (settlements.length === 0) return;
    await this.#writes.add(settlements).catch((error: unknown) => this.#report(error));
    for (const { claim } of settlements) this.leases.drop(claim);
    // The others saw only our lease. They must learn the new time, in case this process is gone by then.
    const dueOf = ({ update }: Transition): number =>
      Number((update as { $set?: { due: Date } }).$set?.due ?? Infinity);
    const first = due ?? Math.min(...settlements.map(({ transition }) => dueOf(transition)));
    const only = due === undefined && settlements.length === 1 ? settlements[0]!.claim.doc._id : undefined;
    if (first < Infinity) this.context.store.wakeSchedulers(first, only);
  }

  #after(delayMs: number): Date {
    return new Date(this.leases.table.database.clock.after(delayMs));
  }

  #report(error: unknown): void {
    if (!this.closing.aborted) this.context.reporter.error(error);
  }
}
