// A cron is a schedule, a topic and a queue, all of one name. With a queue of its own, its jobs go only to processes
// that have its method, also while two versions of the code run.
import { toError } from '../base/errors';
import type { Job } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';
import type { Scheduler } from '../scheduler/scheduler';
import type { ScheduleDefinition } from '../scheduler/types';
import type { PlannedCron } from './plan';

/** Only the death of a process leads to another attempt. */
export const CRON_WORK_OPTIONS = { maxAttempts: 3 };

/** Escapes the separator, so that no application's prefix is the start of another's. */
export function keyPrefixOf(application: string): string {
  return `cron:${application.replace(/[%:]/g, encodeURIComponent)}:`;
}

/** A run that throws is not repeated, since its retries would make the following runs be skipped. */
export async function runCron({ call }: PlannedCron, job: Job): Promise<void> {
  try {
    await call();
  } catch (error) {
    job.giveUp(toError(error));
  }
}

/** Makes these the application's only crons, and resolves with the names of those that it has removed. */
export async function syncCrons(
  { scheduler, queues }: { scheduler: Scheduler; queues: WorkQueues },
  prefix: string,
  crons: Map<string, PlannedCron>,
): Promise<string[]> {
  const definitions = [...crons].map(([name, { timing }]): ScheduleDefinition & { key: string } => {
    const key = prefix + name;
    return { key, topic: key, deliverTo: 'queues', overlap: 'skip', ...timing };
  });
  const keys = definitions.map(({ key }) => key);
  const bind = (key: string): Promise<void> => queues.bind(key, key);
  await Promise.all(keys.map(bind));
  await scheduler.sync(prefix, definitions);

  // A process with other code may be starting too. Each checks after its own write, so no schedule stays unbound.
  const bound = (await queues.bindings())
    .filter(({ queue, topic }) => queue === topic && queue.startsWith(prefix))
    .map(({ queue }) => queue);
  await Promise.all(keys.filter((key) => !bound.includes(key)).map(bind));
  const removed = bound.filter((key) => !keys.includes(key));
  await Promise.all(
    removed.map(async (key) => {
      await queues.unbind(key, key);
      if (await scheduler.get(key)) await bind(key);
      else await queues.remove({ queue: key, state: 'waiting' });
    }),
  );
  return removed.map((key) => key.slice(prefix.length));
}
