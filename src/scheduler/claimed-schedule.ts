import { jittered } from '../calendar/timing';
import type { Claim, Outcome } from '../leases/claim';
import type { Leases } from '../leases/leases';
import type { Delivery, Permit } from './delivery';
import type { DueRuns } from './due-runs';
import type { ScheduleDocument } from './schedule-document';

/** One claimed schedule, with what it has to publish. */
export class ClaimedSchedule implements Permit {
  /** Whether an occurrence was held back, because this process may no longer publish it. */
  withheld = false;

  constructor(
    readonly claim: Claim<ScheduleDocument>,
    readonly dueRuns: DueRuns,
    private readonly leases: Leases<ScheduleDocument>,
    private readonly leaving: AbortSignal,
  ) {}

  /** A process that wakes from a stall must not publish: the key may have left the channel by now. */
  wanted(): boolean {
    return !(this.withheld ||= !this.claim.valid || this.leaving.aborted);
  }

  async checkpoint(progress?: ScheduleDocument['progress']): Promise<void> {
    if (!progress) return this.leases.confirm([this.claim]);
    // A run that gets further each time is not what kills its process.
    const isFurther = progress !== this.claim.doc.progress && 'id' in progress;
    const update = isFurther ? { $set: { progress, claims: 1 }, $unset: { trial: true } } : { $set: { progress } };
    this.withheld ||= !(await this.leases.amend(this.claim, update));
  }

  /** For the usual single occurrence this is the promise of the write, which many schedules share. */
  publish(delivery: Delivery): Promise<unknown> {
    const { doc } = this.claim;
    const { runs } = this.dueRuns;
    const occurrences = runs.map((run) => ({ doc, run, key: `${doc.series}.${run.toString(36)}`, permit: this }));
    if (runs.length === 0) return Promise.resolve();
    return runs.length === 1 ? delivery.deliver(occurrences[0]!) : delivery.deliverAll(occurrences);
  }

  /**
   * Moves the schedule on. It writes only the fields that firing owns, so a pause or a new payload meanwhile stays.
   * Schedules that move in the same way get the same outcome from `shared`, and so one statement.
   */
  advance(now: number, shared: Map<string, Outcome>): Outcome {
    const { doc } = this.claim;
    const { runs, next } = this.dueRuns;
    if (next === Infinity) return 'delete';
    const start = jittered(doc.timing, doc._id, next);
    const limited = doc.remaining !== undefined;
    const likeness = `${next} ${start} ${runs.length} ${limited}`;
    let outcome = shared.get(likeness);
    if (!outcome) {
      const runAt = new Date(start);
      outcome = {
        $set: {
          next: new Date(next),
          runAt,
          due: runAt,
          attempts: 0,
          ...(runs.length > 0 && { lastRunAt: new Date(now) }),
        },
        $inc: { runCount: runs.length, ...(limited && { remaining: -runs.length }) },
        $unset: { progress: true },
      };
      shared.set(likeness, outcome);
    }
    return outcome;
  }
}
