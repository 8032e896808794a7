import type { TableSpec } from '../../tables/table-setup';
import * as shared from '../../operations/checks';
import { counted, type Inspection, type WorkCheck } from '../../operations/checks/verdict';
import { JOBS } from '../../queues/indexes';
import { SCHEDULES } from '../../scheduler/schedule-document';
import { BOUNDED, type Check, info, ok, type Subject } from './finding';
import { checkTable } from './tables';

const MAX_READ = 100_000;

export const checkOutbox: Check = (subject) => shared.checkOutbox(inspectionOf(subject));
export const checkFeeds: Check = (subject) => shared.checkFeeds(inspectionOf(subject));

export const checkQueues = ofTable(JOBS, shared.checkJobs, async () => 'No job is overdue, stalled or dead.');

export const checkSchedules = ofTable(SCHEDULES, shared.checkSchedules, async (inspection) => {
  const schedules = inspection.storage.beside(SCHEDULES.suffix);
  const active = await schedules.countDocuments({ status: 'active' }, { limit: MAX_READ, ...BOUNDED });
  return `${counted(active, 'active schedule', inspection)}, none overdue.`;
});

function ofTable(spec: TableSpec, check: WorkCheck, whenWell: (inspection: Inspection) => Promise<string>): Check {
  return async (subject) => {
    const { target } = subject;
    if (!(await target.find(spec.suffix))) return (await target.find()) ? [info('Not used.')] : [];
    const inspection = inspectionOf(subject);
    const verdicts = [...(await checkTable(target, spec)), ...(await check(inspection))];
    return verdicts.length > 0 ? verdicts : [ok(await whenWell(inspection))];
  };
}

function inspectionOf({ target, hello, lateMs }: Subject): Inspection {
  return { storage: target, now: hello.localTime.getTime(), lateMs, maxRead: MAX_READ };
}
