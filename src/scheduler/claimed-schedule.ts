import type { Claim } from '../leases/claim';
import type { LeaseManager } from '../leases/lease-manager';
import type { Delivery, Permit } from './delivery';
import type { DueRuns } from './due-runs';
import type { ScheduleDocument } from './schedule-document';
import { scheduleTransition } from './transitions';
import type { TriggerReport } from './trigger-report';

/** One claimed schedule, with what it has to publish. */
export class ClaimedSchedule implements Permit {
  /** Whether an occurrence was held back, because this process may no longer publish it. */
  withheld = false;

  constructor(
    readonly claim: Claim<ScheduleDocument>,
    readonly dueRuns: DueRuns,
    private readonly leases: LeaseManager<ScheduleDocument>,
    private readonly leaving: AbortSignal,
    private readonly report?: TriggerReport,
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
  publish(delivery: Delivery): Promise<unknown> {
    const { doc } = this.claim;
    const { report } = this;
    const { runs } = this.dueRuns;
    const occurrences = runs.map((run) => ({
      doc,
      run,
      key: `${doc.series}.${run.toString(36)}`,
      permit: this,
      report,
    }));
    if (runs.length === 0) return Promise.resolve();
    return runs.length === 1 ? delivery.deliver(occurrences[0]!) : delivery.deliverAll(occurrences);
  }
}
