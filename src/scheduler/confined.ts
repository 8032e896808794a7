import { invalid } from '../base/errors';
import type { Schedule, ScheduleDefinition } from './types';

/** Under this key a Scheduler offers its confined form to the ready-made schema, in either build of the library. */
export const CONFINE = Symbol.for('graphql-mongodb-events.confine');

/**
 * Changes only schedules of certain topics. The topic is part of each write's filter, so a schedule that appears under
 * the key after a permission was checked is safe.
 */
export interface ConfinedScheduler extends Record<KeyAction, (key: string) => Promise<boolean>> {
  /** Resolves with null if the key is on a schedule of another topic. */
  schedule(definition: ScheduleDefinition): Promise<Schedule | null>;
}

export type KeyAction = 'cancel' | 'pause' | 'resume' | 'trigger';

export type Confine = (topics: readonly string[]) => ConfinedScheduler;

export function confinerOf(scheduler: unknown): Confine {
  const confine = (scheduler as { [CONFINE]?: Confine } | undefined)?.[CONFINE];
  if (!confine) throw invalid('scheduler is not a Scheduler. Pass { scheduler: new Scheduler({ pubsub }) }.');
  return confine;
}
