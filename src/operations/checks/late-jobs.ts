import type { Document } from 'mongodb';
import { JOBS } from '../../queues/indexes';
import { ANY_DATE, ANY_TEXT } from '../../queues/store';
import { aggregate, type Inspection } from './verdict';

/** A live worker takes a job over within this time of its lease's end. */
const TAKEOVER_MS = 2000;

/** The late jobs of a queue that are for one instance, or for any. */
export interface LateJobs {
  queue: string;
  to: string;
  /** With the stalled ones, unless it is 0. */
  overdue: number;
  stalled: number;
  /** The earliest due time. */
  oldest: number;
  /** When the last lease of a stalled job ran out, or 0. */
  stalledAt: number;
}

interface Row {
  _id: { queue: string; to: string };
  jobs: number;
  oldest: Date;
  latest: Date;
  /** Those that have not been due for `lateMs` yet. */
  recent: number;
}

function byQueue({ now, lateMs }: Inspection): Document[] {
  return [
    {
      $group: {
        _id: { queue: '$queue', to: '$to' },
        jobs: { $sum: 1 },
        oldest: { $min: '$due' },
        latest: { $max: '$due' },
        recent: { $sum: { $cond: [{ $gte: ['$due', new Date(now - lateMs)] }, 1, 0] } },
      },
    },
    { $sort: { '_id.queue': 1, '_id.to': 1 } },
  ];
}

/** Stalled ones first, and then by age. There are more than `most` if some are left out. */
export async function findLateJobs(inspection: Inspection, most: number): Promise<LateJobs[]> {
  const [overdue, stalled] = await Promise.all([findOverdue(inspection, most), findStalled(inspection)]);
  const all = new Map<string, LateJobs>();
  const of = ({ _id: { queue, to }, oldest }: Row): LateJobs => {
    const key = JSON.stringify([queue, to]);
    if (!all.has(key)) all.set(key, { queue, to, overdue: 0, stalled: 0, oldest: Number(oldest), stalledAt: 0 });
    return all.get(key)!;
  };
  for (const row of overdue) of(row).overdue = row.jobs;
  for (const row of stalled) {
    const late = Object.assign(of(row), { stalled: row.jobs, stalledAt: Number(row.latest) });
    if (late.overdue > 0) late.overdue = Math.min(late.overdue + row.recent, inspection.maxRead);
  }
  return [...all.values()].sort((a, b) => Math.sign(b.stalled) - Math.sign(a.stalled) || a.oldest - b.oldest);
}

/** A job that is held by a worker, or that waits behind another of its group, has no `due` in the past. */
async function findOverdue(inspection: Inspection, most: number): Promise<Row[]> {
  const { storage, now, lateMs, maxRead } = inspection;
  const jobs = storage.beside(JOBS.suffix);
  const due = { ...ANY_DATE, $lt: new Date(now - lateMs) };
  const read = (range: Document): Promise<Row[]> =>
    aggregate<Row>(
      jobs,
      [
        { $match: { ...range, due } },
        { $sort: { queue: 1, to: 1, due: 1 } },
        { $limit: maxRead },
        ...byQueue(inspection),
      ],
      'due',
    );
  const rows: Row[] = [];
  // A large backlog fills a read. The next starts after it, so that it hides no queue that comes later by name.
  const ranges: Document[] = [{ queue: ANY_TEXT, to: ANY_TEXT }];
  for (let range = ranges.shift(); range && rows.length <= most; range = ranges.shift()) {
    const page = await read(range);
    if (page.reduce((sum, row) => sum + row.jobs, 0) >= maxRead) {
      const { queue, to } = page.at(-1)!._id;
      if (page.length > 1) page.splice(-1, 1, ...(await read({ queue, to })));
      if (typeof range.queue !== 'string') ranges.unshift({ queue: { $gt: queue }, to: ANY_TEXT });
      ranges.unshift({ queue, to: { $gt: to } });
    }
    rows.push(...page);
  }
  return rows;
}

/** A job whose process has died stays 'running', but its lease runs out. */
function findStalled(inspection: Inspection): Promise<Row[]> {
  const { storage, now, lateMs } = inspection;
  const $match = { state: 'running', due: { $lt: new Date(now - Math.min(lateMs, TAKEOVER_MS)) } };
  return aggregate<Row>(storage.beside(JOBS.suffix), [{ $match }, ...byQueue(inspection)], 'state');
}
