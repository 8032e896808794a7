import type { Meta } from '../../tables/table-setup';
import { JOBS } from '../../queues/indexes';
import type { JobDocument } from '../../queues/job-document';
import type { Settings } from '../../queues/settings';
import { countBehind } from '../job-waits';
import { BOUNDED } from '../storage';
import { duration, shorten, some } from '../text';
import { aggregate, counted, type Inspection, type Verdict, warning, type WorkCheck } from './verdict';

const MAX_REPORTED = 5;
const MAX_EXAMINED = 50;
const PREFIX = 'queue ';

type Front = Required<Pick<JobDocument, '_id' | 'queue' | 'group' | 'runAt' | 'attempts'>> & { error?: string };

/** A job that waits for its retry stays in front of its group, and the jobs behind it have no due time to be late for. */
export const checkBlockedGroups: WorkCheck = async (inspection) => {
  const { storage, now, maxRead } = inspection;
  const grouped = await storage
    .beside<Meta & Settings>('meta')
    .find({ _id: { $gt: PREFIX, $lt: 'queue!' }, grouped: true }, { projection: { _id: 1 }, ...BOUNDED })
    .toArray();
  if (grouped.length === 0) return [];
  const pipeline = [
    { $match: { queue: { $in: grouped.map(({ _id }) => _id.slice(PREFIX.length)) }, front: true } },
    { $limit: maxRead },
    { $match: { state: 'waiting', runAt: { $gt: new Date(now) } } },
    { $project: { queue: 1, group: 1, runAt: 1, attempts: 1, error: 1 } },
    // Delayed jobs that are alone in their groups are common, and block nothing.
    { $sort: { attempts: -1, runAt: -1 } },
    { $limit: MAX_EXAMINED },
  ];
  const verdicts: Verdict[] = [];
  for (const front of await aggregate<Front>(storage.beside(JOBS.suffix), pipeline, 'front')) {
    const verdict = await judge(inspection, front);
    if (!verdict) continue;
    if (verdicts.length === MAX_REPORTED)
      return [
        ...verdicts,
        warning('Further groups are blocked.', 'Look at the waiting jobs.', { about: { kind: 'queues' } }),
      ];
    verdicts.push(verdict);
  }
  return verdicts;
};

async function judge(inspection: Inspection, front: Front): Promise<Verdict | undefined> {
  const { storage, now, lateMs, maxRead } = inspection;
  const { _id: id, queue, group, runAt, attempts, error } = front;
  // Those that are due, and will be overdue by the time that the one in front runs.
  const behind = await countBehind(storage, queue, group, Math.min(now, Number(runAt) - lateMs), maxRead);
  if (behind === 0) return undefined;
  const message =
    `The job ${id} blocks ${counted(behind, 'job', inspection)} of the group ${some([group])} in ${some([queue])}. ` +
    `Its ${attempts > 0 ? 'retry' : 'time'} is in ${duration(Number(runAt) - now)}.` +
    (error ? ` It failed with: ${shorten(error, 200)}` : '');
  const commandFix = `See "jobs show ${id}". Run it now with "jobs run", or cancel it with "jobs cancel".`;
  return warning(message, 'Run it now, or cancel it.', { commandFix, about: { kind: 'job', queue, id } });
}
