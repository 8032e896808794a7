import { checkChoice, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import type { Time } from '../base/time';
import { previewRuns } from '../calendar/preview-runs';
import { isRecurring } from '../calendar/timing';
import type { Scheduler } from '../scheduler/scheduler';
import type { Schedule, ScheduleFilter } from '../scheduler/types';
import { Refusal } from './http';
import {
  type Pulse,
  SCHEDULE_STATUSES,
  type ScheduleCounts,
  type ScheduleDetail,
  type SchedulePage,
  type ScheduleRow,
} from './replies';
import type { SharedReads } from './shared-reads';
import { DETAIL_LENGTH, shorten, show } from './show';

const PAGE_SIZE = 25;
const NEXT_RUNS = 5;

type Place = Pick<Schedule, 'key' | 'nextRunAt'>;

/** What the pages show of schedules. */
export class ScheduleViews {
  constructor(
    private readonly scheduler: Scheduler,
    private readonly figures: SharedReads,
    private readonly time: Time,
  ) {}

  async pulse(): Promise<Pick<Pulse, 'dueSchedules' | 'failedSchedules'>> {
    const { scheduler, figures } = this;
    // Paused and failed schedules lie among the due ones in the index, and are paid for as well.
    const countDue = async (): Promise<{ due: number; passed: number }> => {
      const to = new Date(this.time.date());
      const passed = await scheduler.count({ to });
      return { passed, due: passed && (await scheduler.count({ to, status: 'active' })) };
    };
    const [{ due }, failed] = await Promise.all([
      figures.get('due schedules', countDue, { keysOf: ({ passed }) => 3 * passed, mayBeOld: true }),
      figures.get('failed schedules', () => scheduler.count({ status: 'failed' }), { keysOf: Number, mayBeOld: true }),
    ]);
    return { dueSchedules: due, failedSchedules: failed };
  }

  counts(): Promise<ScheduleCounts> {
    const load = async (): Promise<ScheduleCounts> => {
      const counts = { countedAt: Date.now(), active: 0, paused: 0, failed: 0 };
      for (const status of SCHEDULE_STATUSES) counts[status] = await this.scheduler.count({ status });
      return counts;
    };
    const keysOf = ({ active, paused, failed }: ScheduleCounts): number => active + paused + failed;
    return this.figures.get('schedules', load, { keysOf, mayBeOld: true, onDemand: true });
  }

  async trigger(key: string): Promise<boolean> {
    if (await this.scheduler.trigger(key)) return true;
    // A one-off that cannot be published is kept, with the reason.
    const left = await this.scheduler.get(key);
    if (!left || isRecurring(left)) return false;
    throw new Refusal(
      409,
      `The schedule has not run. ${left.error ?? 'Its write has failed, or another process is publishing it.'}`,
    );
  }

  /** Soonest first. `search` is a key or a topic. */
  async page(given: Partial<Record<'status' | 'search' | 'after', string>>): Promise<SchedulePage> {
    const { search } = given;
    const status = optional((name, value) => checkChoice(name, value, SCHEDULE_STATUSES), 'status', given.status);
    const after = given.after === undefined ? undefined : parsePlace(given.after);
    const [{ found, hasMore }, byKey] = await Promise.all([
      this.#list({ ...(status && { status }), ...(search && { topic: search }) }, after, PAGE_SIZE + 1),
      search && !after ? this.scheduler.get(search) : null,
    ]);
    const last = found.at(-1);
    if (byKey && byKey.topic !== search && byKey.status === (status ?? byKey.status)) found.unshift(byKey);
    return { rows: found.map(toRow), next: last && hasMore ? `${last.nextRunAt.getTime()} ${last.key}` : null };
  }

  async detail(key: string): Promise<ScheduleDetail> {
    const schedule = await this.scheduler.get(key);
    if (!schedule) throw new Refusal(404, `There is no schedule ${describe(key)}. It has finished, or was cancelled.`);
    const { deliverTo, misfire, overlap, group, priority, limit, jitterMs, source } = schedule;
    return {
      ...toRow(schedule),
      ...{ deliverTo, misfire, overlap, group, priority, limit, jitterMs, error: shorten(schedule.error, 4000) },
      ...{
        startAt: schedule.startAt?.getTime(),
        endAt: schedule.endAt?.getTime(),
        nextRuns: nextRuns(schedule, this.time.date()),
      },
      payload: show(schedule.payload, DETAIL_LENGTH),
      source: source && show(source, DETAIL_LENGTH),
    };
  }

  async #list(
    filter: ScheduleFilter,
    after: Place | undefined,
    limit: number,
  ): Promise<{ found: Schedule[]; hasMore: boolean }> {
    try {
      const found = await this.scheduler.list({ ...filter, after, limit });
      return { found: found.slice(0, Math.max(1, limit - 1)), hasMore: found.length === limit };
    } catch (error) {
      // A page of large payloads is refused, with the number that would fit.
      const { fits = limit } = error as { fits?: number };
      if (fits >= limit) throw error;
      return this.#list(filter, after, fits);
    }
  }
}

function parsePlace(text: string): Place {
  const [, time, key] = /^(-?\d{1,15}) (.+)$/s.exec(text) ?? [];
  if (key === undefined) throw invalid(`after is ${describe(text)}, which names no page. Go back to the first.`);
  return { key, nextRunAt: new Date(Number(time)) };
}

function nextRuns(
  { cron, everyMs, timezone, startAt, endAt, nextRunAt, limit, ...schedule }: Schedule,
  now: number,
): number[] {
  const next = nextRunAt.getTime();
  if (!isRecurring({ cron, everyMs })) return [next];
  const timing = cron === undefined ? { everyMs, startAt: startAt ?? nextRunAt } : { cron, timezone, startAt };
  const runs = schedule.status === 'paused' && next < now ? [] : [next];
  try {
    runs.push(...previewRuns({ ...timing, endAt }, { from: Math.max(next, now), count: NEXT_RUNS }).map(Number));
  } catch {
    // A stored timing that a new schedule may not have. Its page must still open, and shows the run that is known.
  }
  return runs.slice(0, Math.max(1, Math.min(NEXT_RUNS, (limit ?? Infinity) - schedule.runCount)));
}

function toRow({ key, topic, status, cron, everyMs, timezone, runCount, ...schedule }: Schedule): ScheduleRow {
  return {
    ...{ key, topic, status, cron, everyMs, timezone, runCount, error: shorten(schedule.error, 200) },
    ...{ nextRunAt: schedule.nextRunAt.getTime(), lastRunAt: schedule.lastRunAt?.getTime() },
  };
}
