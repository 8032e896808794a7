import { describe } from '../base/checks';
import { invalid } from '../base/errors';
import type { JobFilter, JobRecord } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';
import { type Census, sum } from './queue-views';
import type { JobTab } from './replies';

const PAGE_SIZE = 25;
/** How many jobs one request looks through for those that meet a second condition. */
const MAX_SEARCHED = 1000;
/** Usually fewer jobs are in these states than a busy topic has. */
const RARE_TABS: (JobTab | undefined)[] = ['running', 'dead', 'cancelled'];

export interface JobQuery {
  queue: string | undefined;
  tab: JobTab | undefined;
  /** An id, a topic, a key or a `tid`. */
  search: string | undefined;
  after: string | undefined;
}

export interface Found {
  jobs: JobRecord[];
  next: string | null;
  searched?: number;
  elsewhere?: JobRecord;
}

/** Chooses the index for a list of jobs. Given two conditions, the database might read every job to find that none meets both. */
export class JobSearch {
  constructor(
    private readonly queues: WorkQueues,
    /** The last one, however old. */
    private readonly census: () => Census | undefined,
  ) {}

  async find(query: JobQuery): Promise<Found> {
    const { search } = query;
    if (search === undefined) return this.#walk(this.#indexFor(query), query);
    const any = (filter: JobFilter, limit = 1): Promise<JobRecord[]> =>
      this.queues.find({ ...filter, brief: true, limit });
    const [[byId], byTopic, byKey] = await Promise.all([
      any({ id: search }),
      any({ topic: search }),
      any({ key: search }, MAX_SEARCHED),
    ]);
    if (byId) return matches(byId, query) ? { jobs: [byId], next: null } : { jobs: [], next: null, elsewhere: byId };

    const found = await (byTopic.length > 0 ? this.#ofTopic(search, query) : this.#walk({ tid: search }, query));
    // A space that was copied along is seldom a part of the name.
    if (byTopic.length + byKey.length + found.jobs.length === 0 && !found.next && search.trim() !== search)
      return this.find({ ...query, search: search.trim() || undefined });
    // A key names one job in each queue. Those lead the first page, unless the pages list them anyway.
    const isListed = ({ topic, tid }: JobRecord): boolean => (byTopic.length > 0 ? topic : tid) === search;
    const keyed = query.after ? [] : byKey.filter((job) => matches(job, query) && !isListed(job));
    const isOutside = found.jobs.length + keyed.length === 0 && !found.next && !query.after;
    return { ...found, jobs: [...keyed, ...found.jobs], ...(isOutside && byKey[0] && { elsewhere: byKey[0] }) };
  }

  async #ofTopic(topic: string, query: JobQuery): Promise<Found> {
    if (!RARE_TABS.includes(query.tab)) return this.#walk({ topic }, query);
    // A later page must keep the order of the first.
    const isBusy = query.after
      ? query.tab === 'running' || query.after.includes(' ')
      : (await this.queues.find({ topic, brief: true, limit: MAX_SEARCHED })).length === MAX_SEARCHED;
    return isBusy ? this.#walk(filterOf(query.tab!), query, topic) : this.#walk({ topic }, query);
  }

  #indexFor({ queue, tab }: JobQuery): JobFilter {
    if (!queue || !tab) return { ...(queue && { queue }), ...(tab && filterOf(tab)) };
    const census = this.census();
    const row = census?.rows.find(({ name }) => name === queue);
    // The index of dead jobs has their queues, so passing over the others reads only keys.
    if (filterOf(tab).lastEndedFirst) return { ...filterOf(tab), ...(row?.[tab] && { queue }) };
    const isQueueRarer = census && row ? sum(row) < census.totals[tab] : tab === 'done';
    return isQueueRarer ? { queue } : filterOf(tab);
  }

  /** Goes through the jobs of one index, newest first, and keeps those that match. */
  async #walk(indexed: JobFilter, query: JobQuery, topic?: string): Promise<Found> {
    const placeOf = ({ id, finishedAt }: JobRecord): string =>
      indexed.lastEndedFirst ? `${Number(finishedAt ?? 0)} ${id}` : id;
    const found: JobRecord[] = [];
    let { after } = query;
    for (const limit of [PAGE_SIZE + 1, MAX_SEARCHED - PAGE_SIZE - 1]) {
      const page = indexed.lastEndedFirst ? after && { endedBefore: parseEnd(after) } : { after, newestFirst: true };
      const jobs = await this.queues.find({ ...indexed, ...page, limit, brief: true });
      found.push(...jobs.filter((job) => matches(job, query) && job.topic === (topic ?? job.topic)));
      if (found.length > PAGE_SIZE) return { jobs: found.slice(0, PAGE_SIZE), next: placeOf(found[PAGE_SIZE - 1]!) };
      if (jobs.length < limit) return { jobs: found, next: null };
      after = placeOf(jobs.at(-1)!);
    }
    return { jobs: found, next: after!, searched: MAX_SEARCHED };
  }
}

function filterOf(tab: JobTab): JobFilter {
  if (tab !== 'dead' && tab !== 'cancelled') return { state: tab };
  return { state: 'dead', cancelled: tab === 'cancelled', lastEndedFirst: true };
}

function matches(job: JobRecord, { queue = job.queue, tab }: JobQuery): boolean {
  return job.queue === queue && (tab === undefined || tab === (job.cancelled ? 'cancelled' : job.state));
}

function parseEnd(text: string): { id: string; finishedAt: Date } {
  const [, time, id] = /^(-?\d{1,15}) (.+)$/s.exec(text) ?? [];
  if (id === undefined) throw invalid(`after is ${describe(text)}, which names no page. Go back to the first.`);
  return { id, finishedAt: new Date(Number(time)) };
}
