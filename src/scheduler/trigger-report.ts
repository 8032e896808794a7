/** Under this key a Scheduler offers a `trigger` that says what it did, in either build of the library. */
export const TRIGGER_WITH_REPORT = Symbol.for('graphql-mongodb-events.trigger-with-report');

/** What a triggered occurrence has come to. `Delivery` fills it in. */
export interface TriggerReport {
  /** Messages, or jobs. */
  sent: number;
  /** The queues that `overlap` has left out. */
  skippedQueues: string[];
}

type Trigger = (key: string, report: TriggerReport) => Promise<boolean>;

/** Resolves with null where `trigger` gives false. */
export async function triggerWithReport(scheduler: object, key: string): Promise<TriggerReport | null> {
  const report: TriggerReport = { sent: 0, skippedQueues: [] };
  return (await (scheduler as { [TRIGGER_WITH_REPORT]: Trigger })[TRIGGER_WITH_REPORT](key, report)) ? report : null;
}
