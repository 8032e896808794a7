import type { Document } from 'mongodb';
import { Semaphore } from '../base/semaphore';
import type { Table } from '../tables/table';
import type { QueueContext } from './context';
import { FILTER_INDEXES } from './indexes';
import type { JobDocument } from './job-document';
import type { Feature, Settings } from './settings';
import { ANY_DATE, ANY_TEXT, IN_LINE } from './store';
import type { QueueStats, Spread } from './types';

const RATE_WINDOW_MS = 60_000;
/** The times are those of so many of the latest done jobs. */
const SAMPLE_SIZE = 1000;
const READS_AT_ONCE = 8;

interface Count<Id = string> {
  _id: Id;
  count: number;
  recent: number;
  stalled: number;
  /** A due time. */
  oldest: Date | number;
}

interface Sample extends Record<`${'wait' | 'run'}${'Min' | 'Avg' | 'Max'}`, number> {
  last: { finishedAt: Date; id: string; topic: string };
}

type Ended = { queue: string; state: 'done' | 'dead' };

/** Counts by the keys of indexes, and reads only running jobs and a sample. Bound queues are listed even with no jobs. */
export async function queueStats(context: QueueContext): Promise<Record<string, QueueStats>> {
  const jobs = context.store.table;
  const [bindings, settings] = await Promise.all([context.bindings.list({}), context.settings.readAll(), jobs.ready()]);
  // Whoever watches queues will search them too, perhaps from the command line, which builds nothing.
  await jobs.setup.buildForSpeed(FILTER_INDEXES);
  const now = jobs.database.clock.after(1);
  const stats = new Map<string, QueueStats>();
  const of = (queue: string): QueueStats =>
    stats.get(queue) ?? stats.set(queue, emptyStats(settings.get(queue))).get(queue)!;
  for (const { queue } of bindings) of(queue);
  for (const [queue, { paused, concurrency, rateLimit }] of settings) if (paused || concurrency || rateLimit) of(queue);

  const count = <Id>(hint: string, $match: Document, fields: Document): Promise<Count<Id>[]> =>
    jobs.scan([{ $match }, { $group: { _id: '$queue', count: { $sum: 1 }, ...fields } }], { hint });
  const recent = { $sum: { $cond: [{ $gte: ['$finishedAt', new Date(now - RATE_WINDOW_MS)] }, 1, 0] } };
  const stalled = { $sum: { $cond: [{ $lte: ['$due', new Date(jobs.database.clock.now())] }, 1, 0] } };
  const uses = (feature: Feature): boolean => [...settings.values()].some((each) => each[feature]);
  const [claimable, inLine, blocked, running, ended] = await Promise.all([
    count<string>('due', { queue: ANY_TEXT, due: ANY_DATE }, { oldest: { $min: '$due' } }),
    uses('grouped') ? count<string>('line', { queue: ANY_TEXT, ...IN_LINE }, { oldest: { $min: '$behind' } }) : [],
    uses('linked') ? count<string>('blocked', { queue: ANY_TEXT, blocked: ANY_TEXT }, {}) : [],
    count<string>('state', { state: 'running' }, { stalled }),
    count<Ended>(
      'finished',
      { queue: ANY_TEXT, finishedAt: ANY_DATE },
      { _id: { queue: '$queue', state: '$state' }, recent },
    ),
  ]);
  for (const { _id: queue, count, oldest } of [...claimable, ...inLine, ...blocked]) {
    const each = of(queue);
    each.waiting += count;
    if (Number(oldest) <= now)
      each.oldestDueAgeMs = Math.max(Math.floor(now - Number(oldest)), each.oldestDueAgeMs ?? 0);
  }
  for (const { _id: queue, count, stalled } of running) {
    Object.assign(of(queue), { running: count, stalled, waiting: Math.max(0, of(queue).waiting - count) });
  }
  const slots = new Semaphore(READS_AT_ONCE);
  await Promise.all(ended.map((each) => slots.use(() => addEnded(jobs, of(each._id.queue), each))));
  if (ended.some(({ _id }) => _id.state === 'dead')) {
    const cancelled = await count<string>('dead', { state: 'dead', cancelled: true, finishedAt: ANY_DATE }, {});
    for (const { _id: queue, count } of cancelled) of(queue).cancelled = Math.min(count, of(queue).dead);
  }
  return Object.fromEntries(stats);
}

async function addEnded(
  jobs: Table<JobDocument>,
  stats: QueueStats,
  { _id, count, recent }: Count<Ended>,
): Promise<void> {
  const { state } = _id;
  const $group = {
    _id: null,
    last: { $max: { finishedAt: '$finishedAt', id: '$_id', topic: '$topic' } },
    ...spreadOf('wait', { $max: ['$runAt', '$createdAt'] }, '$startedAt'),
    ...spreadOf('run', '$startedAt', '$finishedAt'),
  };
  const pipeline = [
    { $match: { ..._id, finishedAt: ANY_DATE } },
    { $sort: { finishedAt: -1 } },
    { $limit: state === 'done' ? SAMPLE_SIZE : 1 },
    { $group },
  ];
  const [sample] = await jobs.scan<Sample>(pipeline, { hint: 'finished' });
  stats[state] = count;
  if (!sample) return;
  const { finishedAt, id, topic } = sample.last;
  if (!(stats.lastJob && stats.lastJob.finishedAt > finishedAt)) stats.lastJob = { id, topic, state, finishedAt };
  if (state !== 'done') return;
  const spread = (name: 'wait' | 'run'): Spread => ({
    min: sample[`${name}Min`],
    mean: sample[`${name}Avg`],
    max: sample[`${name}Max`],
  });
  Object.assign(stats, {
    waitMs: spread('wait'),
    runMs: spread('run'),
    jobsPerSecond: (recent * 1000) / RATE_WINDOW_MS,
  });
}

function spreadOf(name: string, from: unknown, to: string): Document {
  const span = { $max: [0, { $subtract: [to, from] }] };
  return { [`${name}Min`]: { $min: span }, [`${name}Avg`]: { $avg: span }, [`${name}Max`]: { $max: span } };
}

function emptyStats({ paused, concurrency, rateLimit }: Settings = {}): QueueStats {
  return {
    ...{ waiting: 0, running: 0, done: 0, dead: 0, stalled: 0, cancelled: 0 },
    ...{ oldestDueAgeMs: null, waitMs: null, runMs: null, jobsPerSecond: 0, lastJob: null },
    ...{ paused: paused ?? false, concurrency: concurrency ?? null, rateLimit: rateLimit ?? null },
  };
}
