import type { Claim } from '../leases/claim';
import type { LeaseManager } from '../leases/lease-manager';
import type { Delivery, Permit } from './delivery';
import type { DueRuns } from './due-runs';
import type { TriggerReport } from './internals';
import type { ScheduleDocument } from './schedule-document';
import { scheduleTransition } from './transitions';

/** One claimed schedule, with what it has to publish. */
export class ClaimedSchedule implements Permit {
  /** Whether an occurrence was held back, because this process may no longer publish it. */
  withheld = false;

  constructor(
    readonly claim: Claim<ScheduleDocument>,
    readonly dueRuns: DueRuns,
    private readonly leases: LeaseManager<ScheduleDocument>,
    private readonly leaving: AbortSignal,
  ) {}

  /** A process that wakes from a stall must not publish: the key may have left the channel by now. */
  wanted(): boolean {
    return !(this.withheld ||= !this.claim.valid || this.leaving.aborted);
  }

  async checkpoint(progress?: ScheduleDocument['progress']): Promise<void> {
    const { claim, leases } = this;
    if (!progress) return leases.renew([claim]);
    const transition = scheduleTransition(claim.doc, { type: 'checkpoint', progress });
    this.withheld ||= !(await leases.update([{ claim, transition }]));
  }

  /** For the usual single occurrence this is the promise of the write, which many schedules share. */
  publish(delivery: Delivery, report?: TriggerReport): Promise<unknown> {
    const { doc } = this.claim;
    const keyOf = (run: number): string => `${doc.series}.${run.toString(36)}`;
    const all = this.dueRuns.runs.map((run) => ({ doc, run, key: keyOf(run), permit: this, report }));
    return all.length > 1 ? delivery.deliverAll(all) : all[0] ? delivery.deliver(all[0]) : Promise.resolve();
  }
}
