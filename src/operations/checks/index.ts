// The checks of stored work. `doctor` runs them once, and the dashboard's overview keeps running them.
import { checkBlockedGroups } from './groups';
import { checkDeadJobs, checkLateJobs } from './queues';
import { checkLateSchedules, checkUnboundSchedules } from './schedules';
import type { WorkCheck } from './verdict';

export { checkFeeds, checkOutbox } from './relays';

const allOf =
  (...checks: WorkCheck[]): WorkCheck =>
  async (inspection) =>
    (await Promise.all(checks.map((check) => check(inspection)))).flat();

export const checkSchedules = allOf(checkLateSchedules, checkUnboundSchedules);
export const checkJobs = allOf(checkLateJobs, checkBlockedGroups, checkDeadJobs);
