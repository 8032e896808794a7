import { checkChoice, describe, optional } from '../base/checks';
import type { JobFilter, JobRecord, QueueStats } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';
import { Refusal } from './http';
import {
  JOB_STATES,
  type JobDetail,
  type JobPage,
  type JobRow,
  type JobState,
  type Pulse,
  type QueuePage,
  type QueueRow,
} from './replies';
import type { SharedReads } from './shared-reads';
import { DETAIL_LENGTH, shorten, show } from './show';

const PAGE_SIZE = 25;
const QUEUES_PER_PAGE = 50;
/** How many jobs one request looks through for those that meet a second condition. */
const MAX_SEARCHED = 1000;
/** `stats` also reads so many done jobs of each queue. */
const STATS_SAMPLE = 1000;

interface Census {
  countedAt: number;
  totals: Record<JobState, number>;
  /** By name. */
  rows: QueueRow[];
}

type Conditions = Pick<JobFilter, 'queue' | 'state' | 'topic' | 'tid'>;

/** What the pages show of queues and jobs. */
export class JobViews {
  /** What was set here, which a count that began earlier does not know. */
  readonly #paused = new Map<string, { paused: boolean; at: number }>();

  constructor(
    private readonly queues: WorkQueues,
    private readonly figures: SharedReads,
  ) {}

  async pulse(limit: number): Promise<Pick<Pulse, 'dueJobs' | 'deadJobs'>> {
    const countDead = async (): Promise<number> => {
      const dead = await this.queues.find({ state: 'dead', endedWithinMs: 60_000, brief: true, limit });
      // Cancelled jobs that fill the page may hide failed ones.
      return dead.length === limit ? limit : dead.filter(({ cancelled }) => !cancelled).length;
    };
    const [due, deadJobs] = await Promise.all([
      this.queues.find({ due: true, brief: true, limit }),
      // Where its index is missing and may not be built, it is slow, and so is repeated seldom.
      this.figures.get('dead', countDead, { mayBeOld: true }),
    ]);
    return { dueJobs: due.length, deadJobs };
  }

  async queuePage(name: string | null, after: string | null): Promise<QueuePage> {
    const ration = { keysOf, mayBeOld: true, onDemand: true };
    const { countedAt, totals, rows } = await this.figures.get('queues', () => this.#count(), ration);
    for (const [queue, { at }] of this.#paused) if (at < countedAt) this.#paused.delete(queue);
    const wanted = rows.filter((row) => (name ? row.name === name : row.name > (after ?? '')));
    const page = wanted
      .slice(0, QUEUES_PER_PAGE)
      .map((row) => ({ ...row, paused: this.#paused.get(row.name)?.paused ?? row.paused }));
    return { countedAt, totals, rows: page, next: wanted.length > page.length ? page.at(-1)!.name : null };
  }

  async setPaused(queue: string, paused: boolean): Promise<true> {
    await (paused ? this.queues.pause(queue) : this.queues.resume(queue));
    this.#paused.set(queue, { paused, at: Date.now() });
    if (this.#paused.size > 1000) this.#paused.delete(this.#paused.keys().next().value!);
    return true;
  }

  /** Newest first. `search` is an id, a topic or a `tid`. */
  async page(given: Partial<Record<'queue' | 'state' | 'search' | 'after', string>>): Promise<JobPage> {
    const { queue, search, after } = given;
    const state = optional((name, value) => checkChoice(name, value, JOB_STATES), 'state', given.state);
    const rest = { ...(queue && { queue }), ...(state && { state }) };
    if (search === undefined) return this.#search(queue && state ? this.#rarer(queue, state) : rest, rest, after);

    const any = (filter: JobFilter): Promise<JobRecord[]> => this.queues.find({ ...filter, brief: true, limit: 1 });
    const [byId, byTopic] = await Promise.all([any({ id: search }), any({ topic: search })]);
    if (byId.length > 0) return { rows: byId.map(toRow), next: null };
    return this.#search(byTopic.length > 0 ? { topic: search } : { tid: search }, rest, after);
  }

  async detail(id: string): Promise<JobDetail> {
    const [job] = await this.queues.find({ id });
    if (!job)
      throw new Refusal(404, `There is no job ${describe(id)}. It was removed, or it was done and has expired.`);
    const { key, tid, to, parentId, group, priority, failures = [] } = job;
    const progress: unknown = job.progress;
    return {
      ...toRow(job),
      ...{ key, tid, to, parentId, group, priority, error: job.error, startedAt: job.startedAt?.getTime() },
      payload: show(job.payload, DETAIL_LENGTH),
      result: job.result == null ? undefined : show(job.result, DETAIL_LENGTH),
      progress: progress === undefined ? undefined : show(progress, DETAIL_LENGTH),
      percent: typeof progress === 'number' && progress >= 0 && progress <= 100 ? progress : undefined,
      failures: failures.map(({ attempt, at, message, stack }) => ({ attempt, at: at.getTime(), message, stack })),
    };
  }

  /** An index serves one condition. Given two, the database might read every job to find that none meets both. */
  async #search(indexed: Conditions, rest: Conditions, after: string | undefined): Promise<JobPage> {
    const checks = Object.entries(rest) as [keyof Conditions, string][];
    const found: JobRecord[] = [];
    let searched = 0;
    for (const limit of [PAGE_SIZE + 1, MAX_SEARCHED - PAGE_SIZE - 1]) {
      const jobs = await this.queues.find({ ...indexed, after, limit, newestFirst: true, brief: true });
      found.push(...jobs.filter((job) => checks.every(([field, value]) => job[field] === value)));
      const rows = found.slice(0, PAGE_SIZE).map(toRow);
      if (found.length > PAGE_SIZE) return { rows, next: rows.at(-1)!.id };
      if (jobs.length < limit) return { rows, next: null };
      after = jobs.at(-1)!.id;
      searched += limit;
    }
    return { rows: found.map(toRow), next: after!, searched };
  }

  #rarer(queue: string, state: JobState): Conditions {
    const census = this.figures.peek<Census>('queues');
    const row = census?.rows.find(({ name }) => name === queue);
    if (!census || !row) return state === 'done' ? { queue } : { state };
    return sum(row) < census.totals[state] ? { queue } : { state };
  }

  async #count(): Promise<Census> {
    const countedAt = Date.now();
    const rows = Object.entries(await this.queues.stats()).map(([name, stats]) => toQueueRow(name, stats));
    const totals = { waiting: 0, running: 0, done: 0, dead: 0 };
    for (const row of rows) for (const state of JOB_STATES) totals[state] += row[state];
    return { countedAt, totals, rows: rows.sort((a, b) => (a.name < b.name ? -1 : 1)) };
  }
}

function sum(counts: Record<JobState, number>): number {
  return JOB_STATES.reduce((total, state) => total + counts[state], 0);
}

function keysOf({ totals, rows }: Census): number {
  // A queue also costs commands of its own, however few jobs it has.
  return rows.reduce((keys, { done }) => keys + Math.min(done, STATS_SAMPLE) + 100, sum(totals));
}

function toQueueRow(name: string, stats: QueueStats): QueueRow {
  const { waiting, running, done, dead, paused, concurrency, rateLimit, oldestDueAgeMs, jobsPerSecond } = stats;
  return {
    ...{ name, waiting, running, done, dead, paused, concurrency, rateLimit, oldestDueAgeMs, jobsPerSecond },
    meanRunMs: stats.runMs?.mean ?? null,
  };
}

function toRow({ id, queue, topic, state, attempts, cancelled, ...job }: JobRecord): JobRow {
  return {
    ...{ id, queue, topic, state, attempts, cancelled: cancelled ?? false, error: shorten(job.error, 200) },
    ...{ createdAt: job.createdAt.getTime(), runAt: job.runAt.getTime(), finishedAt: job.finishedAt?.getTime() },
  };
}
