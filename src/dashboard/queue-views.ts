import type { QueueStats } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';
import { JOB_TABS, type JobCounts, LATE_MS, type QueuePage, type QueueRow } from './replies';
import type { ServerTime } from './server-time';
import type { SharedReads } from './shared-reads';

const PAGE_SIZE = 50;
const OVERVIEW_SIZE = 10;
/** `stats` also reads so many done jobs of each queue. */
const STATS_SAMPLE = 1000;

export interface Census {
  countedAt: number;
  totals: JobCounts;
  /** By name. */
  rows: QueueRow[];
}

/** What the pages show of queues. */
export class QueueViews {
  /** What was set here, which a count that began earlier does not know. */
  readonly #paused = new Map<string, { paused: boolean; at: number }>();

  constructor(
    private readonly queues: WorkQueues,
    private readonly figures: SharedReads,
    private readonly time: ServerTime,
  ) {}

  /** By name. */
  async page(name: string | null, after: string | null): Promise<QueuePage> {
    const { rows, ...census } = await this.#census();
    const wanted = rows.filter((row) => (name ? row.name === name : row.name > (after ?? '')));
    const page = wanted.slice(0, PAGE_SIZE);
    return { ...census, rows: page, total: rows.length, next: wanted.length > page.length ? page.at(-1)!.name : null };
  }

  /** Those in trouble first, and idle ones last. */
  async top(): Promise<QueuePage> {
    const { rows, ...census } = await this.#census();
    const ranked = rows.toSorted((a, b) => rankOf(a) - rankOf(b));
    return { ...census, rows: ranked.slice(0, OVERVIEW_SIZE), total: rows.length, next: null };
  }

  async setPaused(queue: string, paused: boolean): Promise<true> {
    await (paused ? this.queues.pause(queue) : this.queues.resume(queue));
    this.#paused.set(queue, { paused, at: this.time.now() });
    if (this.#paused.size > 1000) this.#paused.delete(this.#paused.keys().next().value!);
    return true;
  }

  async #census(): Promise<Census> {
    const census = await this.figures.get('queues', () => this.#count(), { keysOf, mayBeOld: true, onDemand: true });
    for (const [queue, { at }] of this.#paused) if (at < census.countedAt) this.#paused.delete(queue);
    const rows = census.rows.map((row) => ({ ...row, paused: this.#paused.get(row.name)?.paused ?? row.paused }));
    return { ...census, rows };
  }

  async #count(): Promise<Census> {
    const countedAt = this.time.now();
    const rows = Object.entries(await this.queues.stats()).map(([name, stats]) => toRow(name, stats));
    const totals = { waiting: 0, running: 0, done: 0, dead: 0, cancelled: 0 };
    for (const row of rows) for (const tab of JOB_TABS) totals[tab] += row[tab];
    return { countedAt, totals, rows: rows.sort((a, b) => (a.name < b.name ? -1 : 1)) };
  }
}

export function sum(counts: JobCounts): number {
  return JOB_TABS.reduce((total, tab) => total + counts[tab], 0);
}

function rankOf({ stalled, oldestDueAgeMs, dead, paused, waiting, running, done }: QueueRow): number {
  const isLate = (oldestDueAgeMs ?? 0) > LATE_MS;
  return [stalled > 0, isLate, dead > 0, paused, waiting + running > 0, done > 0, true].indexOf(true);
}

function keysOf({ totals, rows }: Census): number {
  // A queue also costs commands of its own, however few jobs it has.
  return rows.reduce((keys, { done }) => keys + Math.min(done, STATS_SAMPLE) + 100, sum(totals));
}

function toRow(name: string, stats: QueueStats): QueueRow {
  const { waiting, running, stalled, done, dead, cancelled, paused, concurrency, rateLimit, oldestDueAgeMs } = stats;
  return {
    ...{ name, waiting, running, stalled, done, dead: dead - cancelled, cancelled },
    ...{ paused, concurrency, rateLimit, oldestDueAgeMs, jobsPerSecond: stats.jobsPerSecond },
    meanRunMs: stats.runMs?.mean ?? null,
  };
}
