import { invalid } from '../base/errors';
import type { Schedule, ScheduleDefinition } from './types';

/** Under this key a Scheduler offers its form for certain topics to the ready-made schema, in either build of the library. */
export const WITHIN_TOPICS = Symbol.for('graphql-mongodb-events.within-topics');

/**
 * Changes only schedules of certain topics. The topic is part of each write's filter, so a schedule that appears under
 * the key after a permission was checked is safe.
 */
export interface SchedulerWithinTopics extends Record<KeyAction, (key: string) => Promise<boolean>> {
  /** Resolves with null if the key is on a schedule of another topic. */
  schedule(definition: ScheduleDefinition): Promise<Schedule | null>;
}

export type KeyAction = 'cancel' | 'pause' | 'resume' | 'trigger';

export type WithinTopics = (topics: readonly string[]) => SchedulerWithinTopics;

export function withinTopicsOf(scheduler: unknown): WithinTopics {
  const withinTopics = (scheduler as { [WITHIN_TOPICS]?: WithinTopics } | undefined)?.[WITHIN_TOPICS];
  if (!withinTopics) throw invalid('scheduler is not a Scheduler. Pass { scheduler: new Scheduler({ pubsub }) }.');
  return withinTopics;
}
