import type { Document } from 'mongodb';
import type { Meta } from '../../tables/table-setup';
import { JOBS } from '../../queues/indexes';
import type { Settings } from '../../queues/settings';
import { ANY_DATE, ANY_TEXT } from '../../queues/store';
import { ENDED } from '../../queues/transitions';
import { count, duration, some } from '../text';
import { findLateJobs, type LateJobs } from './late-jobs';
import { aggregate, counted, fault, type Inspection, type Verdict, warning, type WorkCheck } from './verdict';

const MAX_REPORTED = 20;
/** A worker that has started a job within this time is at work, however small `lateMs` is. */
const MIN_ACTIVE_MS = 5000;

export const checkLateJobs: WorkCheck = async (inspection) => {
  const all = await findLateJobs(inspection, MAX_REPORTED);
  const verdicts = await Promise.all(all.slice(0, MAX_REPORTED).map((late) => judge(inspection, late)));
  if (all.length <= MAX_REPORTED) return verdicts;
  const more = { commandFix: 'See "queues list".', about: { kind: 'queues' } } as const;
  return [...verdicts, warning('Further queues have overdue jobs.', 'Look at the longest wait of each.', more)];
};

export const checkDeadJobs: WorkCheck = async (inspection) => {
  const pipeline = [
    { $match: { state: 'dead', cancelled: null, finishedAt: ANY_DATE } },
    { $limit: inspection.maxRead },
    { $group: { _id: '$queue', jobs: { $sum: 1 } } },
    { $sort: { jobs: -1, _id: 1 } },
  ];
  const queues = await aggregate<{ _id: string; jobs: number }>(
    inspection.storage.beside(JOBS.suffix),
    pipeline,
    'dead',
  );
  if (queues.length === 0) return [];
  const total = queues.reduce((sum, { jobs }) => sum + jobs, 0);
  const message = `${counted(total, 'dead job', inspection)}, in ${some(queues.map(({ _id }) => String(_id)))}.`;
  const commandFix = 'See "jobs list --state failed". Correct the cause, then run "jobs retry".';
  return [warning(message, 'Correct the cause, then retry them.', { commandFix, about: { kind: 'dead-jobs' } })];
};

async function judge(inspection: Inspection, late: LateJobs): Promise<Verdict> {
  const { queue, to } = late;
  const settings = (await inspection.storage.beside<Meta & Settings>('meta').findOne({ _id: `queue ${queue}` })) ?? {};
  const { paused, concurrency, rateLimit }: Settings = settings;
  const state = stateOf(inspection, late);
  const about = { kind: 'queue', queue } as const;
  if (paused)
    return warning(`${state}, since the queue is paused.`, 'Resume it.', {
      commandFix: 'Run "queues resume" for it.',
      about,
    });

  const isLimited = Boolean(concurrency ?? rateLimit);
  // What a worker did before it died says nothing about now.
  const since = Math.max(
    late.stalledAt,
    inspection.now - Math.max(inspection.lateMs, MIN_ACTIVE_MS) - (rateLimit?.perMs ?? 0),
  );
  if (!(await isAtWork(inspection, { queue, ...(to && !isLimited && { to }) }, new Date(since)))) {
    const where = to ? `the instance named ${some([to])}` : 'a process that stays up';
    const fix = `Call queues.work(${JSON.stringify(queue)}, handler) in ${where}.`;
    return fault(`${state}, and no worker takes this queue's jobs.`, fix, { about });
  }
  const fix = isLimited
    ? "Raise the queue's limits with queues.configure(), or add workers."
    : 'Add workers, or raise their concurrency.';
  return warning(`${state}, though workers are at it.`, fix, { about });
}

function stateOf(inspection: Inspection, { queue, to, overdue, stalled, oldest }: LateJobs): string {
  const amount = overdue > 0 ? counted(overdue, 'overdue job', inspection) : count(stalled, 'stalled job');
  const part = overdue > 0 ? `, of which ${stalled} ${stalled === 1 ? 'is' : 'are'} stalled` : '';
  return (
    `${some([queue])} has ${amount}${to ? ` for the instance ${some([to])}` : ''}` +
    `${stalled > 0 ? `${part}: a worker has died or hangs` : ''}. ` +
    `The oldest has waited for ${duration(inspection.now - oldest)}`
  );
}

/** Whether a worker holds one of these jobs, or has ended or tried one since that time. */
async function isAtWork({ storage, now, maxRead }: Inspection, mine: Document, since: Date): Promise<boolean> {
  const has = async (hint: string, range: Document, $match: Document): Promise<boolean> => {
    const pipeline = [{ $match: range }, { $limit: maxRead }, { $match }, { $limit: 1 }, { $project: { _id: 1 } }];
    return (await aggregate(storage.beside(JOBS.suffix), pipeline, hint)).length > 0;
  };
  const { queue } = mine as { queue: string };
  return (
    (await has('state', { state: 'running', ...mine, due: { $gt: new Date(now) } }, {})) ||
    (await has(
      'finished',
      { queue, state: ENDED, finishedAt: { $gte: since } },
      { ...mine, cancelled: { $exists: false } },
    )) ||
    (await has('due', { to: ANY_TEXT, ...mine, due: { $gte: since } }, { startedAt: { $gte: since } }))
  );
}
