import type { Collection } from 'mongodb';
import type { Meta } from '../../leases/table-setup';
import { JOBS } from '../../queues/indexes';
import type { JobDocument } from '../../queues/job-document';
import type { Settings } from '../../queues/settings';
import { count, duration, some } from '../text';
import { BOUNDED, type Check, fault, info, ok, type Subject, type Verdict, warning } from './finding';
import { checkTable } from './tables';

const MAX_REPORTED = 20;
/** A worker that has started a job within this time is at work, however small --late is. */
const MIN_ACTIVE_MS = 5000;

/** The overdue jobs of a queue that are for one instance, or for any. */
interface Line {
  _id: { queue: string; to: string };
  jobs: number;
  oldest: Date;
}

export const checkQueues: Check = async (subject) => {
  const { target, hello, lateMs } = subject;
  if (!(await target.find(JOBS.suffix))) return (await target.find()) ? [info('Not used.')] : [];
  const verdicts = await checkTable(target, JOBS);
  const jobs = target.beside<JobDocument>(JOBS.suffix);

  // A job that is held by a worker, or that waits behind another of its group, has no `due` in the past.
  const overdue = [
    { $match: { queue: { $gte: '' }, due: { $exists: true, $lt: new Date(hello.localTime.getTime() - lateMs) } } },
    { $group: { _id: { queue: '$queue', to: '$to' }, jobs: { $sum: 1 }, oldest: { $min: '$due' } } },
    { $sort: { oldest: 1 } },
    { $limit: MAX_REPORTED + 1 },
  ];
  const isIndexed = await jobs.indexExists('due').catch(() => false);
  const lines = await jobs.aggregate<Line>(overdue, { ...BOUNDED, ...(isIndexed && { hint: 'due' }) }).toArray();
  verdicts.push(...(await Promise.all(lines.slice(0, MAX_REPORTED).map((line) => judge(subject, jobs, line)))));
  if (lines.length > MAX_REPORTED) verdicts.push(warning('Further queues have overdue jobs.', 'See "queues list".'));

  const dead = [{ $match: { state: 'dead', cancelled: { $exists: false } } }, { $sortByCount: '$queue' }];
  const byQueue = await jobs.aggregate<{ _id: string; count: number }>(dead, BOUNDED).toArray();
  if (byQueue.length > 0) {
    const total = byQueue.reduce((sum, each) => sum + each.count, 0);
    const message = `${count(total, 'dead job')}, in ${some(byQueue.map(({ _id }) => _id))}.`;
    verdicts.push(warning(message, 'See "jobs list --state dead". Correct the cause, then run "jobs retry".'));
  }
  return verdicts.length > 0 ? verdicts : [ok('No job is overdue or dead.')];
};

async function judge({ target, hello, lateMs }: Subject, jobs: Collection<JobDocument>, line: Line): Promise<Verdict> {
  const { queue, to } = line._id;
  const now = hello.localTime;
  const settings = await target.beside<Meta & Settings>('meta').findOne({ _id: `queue ${queue}` });
  const { paused, concurrency, rateLimit } = settings ?? {};
  const state =
    `${some([queue])} has ${count(line.jobs, 'overdue job')}${to ? ` for the instance ${some([to])}` : ''}. ` +
    `The oldest has waited for ${duration(Number(now) - Number(line.oldest))}`;
  if (paused) return warning(`${state}, since the queue is paused.`, `Run "queues resume" for it.`);

  const isLimited = Boolean(concurrency ?? rateLimit);
  const mine = { queue, ...(to && !isLimited && { to }) };
  const since = new Date(Number(now) - Math.max(lateMs, MIN_ACTIVE_MS) - (rateLimit?.perMs ?? 0));
  const options = { projection: { _id: 1 }, ...BOUNDED };
  // A job of a process that has crashed stays 'running', but its lease runs out.
  const atWork =
    (await jobs.findOne({ ...mine, state: 'running', due: { $gt: now } }, options)) ??
    (await jobs.findOne(
      {
        ...mine,
        $or: [{ startedAt: { $gte: since } }, { finishedAt: { $gte: since }, cancelled: { $exists: false } }],
      },
      options,
    ));
  if (!atWork) {
    const where = to ? `the instance named ${some([to])}` : 'a process that stays up';
    return fault(
      `${state}, and no worker takes any.`,
      `Call queues.work(${JSON.stringify(queue)}, handler) in ${where}.`,
    );
  }
  const fix = isLimited
    ? "Raise the queue's limits with queues.configure(), or add workers."
    : 'Add workers, or raise their concurrency.';
  return warning(`${state}, though workers are at it.`, fix);
}
