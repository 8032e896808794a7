import { invalid } from '../base/errors';
import type { Bus } from '../bus/bus';

/** Under this key a Scheduler shows its bus to the Agenda importer, in either build of the library. */
export const SCHEDULER_BUS = Symbol.for('graphql-mongodb-events.scheduler-bus');

export function busOfScheduler(scheduler: unknown): Bus {
  const bus = (scheduler as { [SCHEDULER_BUS]?: Bus } | undefined)?.[SCHEDULER_BUS];
  if (!bus) throw invalid('scheduler is not a Scheduler. Pass { scheduler: new Scheduler({ pubsub, queues }) }.');
  return bus;
}
