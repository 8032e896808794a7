import { backoffMs } from '../base/backoff';
import { describe } from '../base/checks';
import { isOurError, MongodbEventsError, toError } from '../base/errors';
import type { Reporter } from '../base/reporter';
import { type Claim, type Outcome, type Settlement, unclaimed } from '../leases/claim';
import { ending, type Leases } from '../leases/leases';
import type { Signals } from '../leases/wake-signals';
import type { ClaimedSchedule } from './claimed-schedule';
import { type Delivery, faultIn } from './delivery';
import { DUE_TOPIC, type ScheduleDocument, type ScheduleTable } from './schedule-document';

export interface PublisherOptions {
  table: ScheduleTable;
  signals: Signals;
  delivery: Delivery;
  reporter: Reporter;
}

type Claimed = Claim<ScheduleDocument>;

/** Publishes the occurrences of claimed schedules, and records what has become of each. No promise of it rejects. */
export class Publisher {
  /** While the scheduler closes, a database that is away is not reported. */
  quiet = false;

  constructor(
    private readonly leases: Leases<ScheduleDocument>,
    private readonly options: PublisherOptions,
    private readonly onSettled: () => void,
  ) {}

  async publish(schedules: ClaimedSchedule[], now: number): Promise<void> {
    const { table, delivery, reporter } = this.options;
    const writes = schedules.map((schedule) => schedule.publish(delivery));
    const errors = new Map<Promise<unknown>, unknown>();
    await Promise.all([...new Set(writes)].map((write) => write.catch((error: unknown) => errors.set(write, error))));
    for (const error of new Set(errors.values())) if (!faultIn(error)) this.#report(error);

    const shared = new Map<string, Outcome>();
    const settlements: Settlement<ScheduleDocument>[] = [];
    const failures: Promise<void>[] = [];
    const fired = schedules.filter((schedule, index) => {
      const { claim } = schedule;
      const error = errors.get(writes[index]!);
      if (error === undefined) {
        settlements.push({
          claim,
          outcome: schedule.withheld ? { $set: { due: claim.doc.runAt } } : schedule.advance(now, shared),
        });
      } else if (faultIn(error)) {
        failures.push(this.fail(claim, faultIn(error)));
      } else {
        const due = new Date(table.database.clock.after(backoffMs(claim.doc.attempts, 200, 30_000)));
        settlements.push({ claim, outcome: { $set: { due } } });
      }
      return error === undefined && !schedule.withheld;
    });
    await Promise.all([this.#settle(settlements), ...failures]);

    for (const { claim, dueRuns } of fired) {
      const { _id: key, topic, misfire = 'once' } = claim.doc;
      if (dueRuns.firstMissed !== undefined)
        reporter.emit('misfired', { key, topic, misfire, scheduledFor: new Date(dueRuns.firstMissed) });
      for (const run of dueRuns.runs) reporter.emit('fired', { key, topic, scheduledFor: new Date(run) });
    }
  }

  async fail(claim: Claimed, cause: unknown): Promise<void> {
    const { message } = toError(cause);
    const { _id, hash, runAt: due } = claim.doc;
    const $set = { status: 'failed', error: message.slice(0, 4000), due, attempts: 0 };
    // A definition that was corrected meanwhile is not to blame, and is tried at once.
    const failed = await this.leases.amend(claim, ending({ $set }), { hash }).catch(() => false);
    await this.#settle([{ claim, outcome: { $set: { due } } }]);
    if (!failed) return;
    const text = `The schedule ${describe(_id)} has failed, and waits for a new definition or resume(): ${message}`;
    this.options.reporter.error(
      new MongodbEventsError(isOurError(cause) ? cause.code : 'INVALID_ARGUMENT', text, { cause }),
    );
  }

  /** For claims whose work has not begun. They fall due as before, or after `delayMs`. */
  handBack(claims: Claimed[], delayMs?: number): Promise<void> {
    const later =
      delayMs === undefined
        ? undefined
        : unclaimed({ due: new Date(this.options.table.database.clock.after(delayMs)) });
    return this.#settle(claims.map((claim) => ({ claim, outcome: later ?? unclaimed({ due: claim.doc.runAt }) })));
  }

  async #settle(settlements: Settlement<ScheduleDocument>[]): Promise<void> {
    if (settlements.length === 0) return;
    await this.leases.settle(settlements).catch((error: unknown) => this.#report(error));
    const times = settlements.flatMap(({ outcome }) => (outcome === 'delete' ? [] : Number(outcome.$set?.due)));
    // The others saw only our lease. They must learn the new time, in case this process is gone by then.
    const only = settlements.length === 1 ? settlements[0]!.claim.doc._id : undefined;
    if (times.length > 0) this.options.signals.sendDue(DUE_TOPIC, Math.min(...times), undefined, only);
    this.onSettled();
  }

  #report(error: unknown): void {
    if (!this.quiet) this.options.reporter.error(error);
  }
}
