// What a Scheduler offers to the library's other entry points, beside its public methods.
import { invalid } from '../base/errors';
import type { Bus } from '../bus/bus';
import type { Schedule, ScheduleDefinition } from './types';

/** The same in either build of the library. */
export const INTERNALS = Symbol.for('graphql-mongodb-events.scheduler-internals');

export type KeyAction = 'cancel' | 'pause' | 'resume' | 'trigger';

/** What a triggered occurrence has come to. */
export interface TriggerReport {
  /** Messages, or jobs. */
  sent: number;
  /** The queues that `overlap` has left out. */
  skippedQueues: string[];
}

/**
 * The two methods with `topics` change only a schedule of one of those. The topic is part of each write's filter, so a
 * schedule that appears under the key after a permission was checked is safe.
 */
export interface SchedulerInternals {
  bus: Bus;
  /** Resolves with null where `trigger` gives false. */
  triggerWithReport(key: string): Promise<TriggerReport | null>;
  change(action: KeyAction, key: string, topics: readonly string[]): Promise<boolean>;
  /** Resolves with null if the key is on a schedule of another topic. */
  schedule(definition: ScheduleDefinition, topics: readonly string[]): Promise<Schedule | null>;
}

export function internalsOf(scheduler: unknown): SchedulerInternals {
  const internals = (scheduler as { [INTERNALS]?: SchedulerInternals } | undefined)?.[INTERNALS];
  if (!internals) throw invalid('scheduler is not a Scheduler. Pass { scheduler: new Scheduler({ pubsub }) }.');
  return internals;
}
