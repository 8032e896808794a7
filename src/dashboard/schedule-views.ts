import { checkChoice, describe, optional } from '../base/checks';
import { invalid } from '../base/errors';
import { describeCron } from '../operations/cron-words';
import { nextRuns } from '../operations/next-runs';
import { changeSchedule, type ScheduleAction } from '../operations/schedule-outcomes';
import type { AnyPubSub } from '../operations/storage';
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
  type Written,
} from './replies';
import type { ServerTime } from './server-time';
import type { SharedReads } from './shared-reads';
import { DETAIL_LENGTH, shorten, show } from './show';

const PAGE_SIZE = 25;

type Place = Pick<Schedule, 'key' | 'nextRunAt'>;

/** What the pages show of schedules. */
export class ScheduleViews {
  constructor(
    private readonly pubsub: AnyPubSub,
    private readonly scheduler: Scheduler,
    private readonly figures: SharedReads,
    private readonly time: ServerTime,
  ) {}

  async pulse(): Promise<Pick<Pulse, 'dueSchedules' | 'failedSchedules'>> {
    const { scheduler, figures } = this;
    // Paused and failed schedules lie among the due ones in the index, and are paid for as well.
    const countDue = async (): Promise<{ due: number; passed: number }> => {
      const to = new Date(this.time.now());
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
      const counts = { countedAt: this.time.now(), active: 0, paused: 0, failed: 0 };
      for (const status of SCHEDULE_STATUSES) counts[status] = await this.scheduler.count({ status });
      return counts;
    };
    const keysOf = ({ active, paused, failed }: ScheduleCounts): number => active + paused + failed;
    return this.figures.get('schedules', load, { keysOf, mayBeOld: true, onDemand: true });
  }

  async change(action: ScheduleAction, key: string): Promise<Written> {
    const { kind, message } = await changeSchedule({ pubsub: this.pubsub, scheduler: this.scheduler }, action, key);
    if (kind === 'refused') throw new Refusal(409, message);
    return { changed: Number(kind !== 'missing'), outcome: { message, isAsMeant: kind === 'done' } };
  }

  /** Soonest first. `search` is a key or a topic. */
  async page(given: Partial<Record<'status' | 'search' | 'after', string>>): Promise<SchedulePage> {
    const [page, isAllPaused] = await Promise.all([this.#page(given), this.scheduler.isPaused()]);
    // A space that was copied along is seldom a part of the name.
    const search = given.search?.trim() || undefined;
    const tryTrimmed = page.rows.length === 0 && !page.elsewhere && search !== given.search;
    return { ...(tryTrimmed ? await this.#page({ ...given, search }) : page), isAllPaused };
  }

  async #page(given: Parameters<ScheduleViews['page']>[0]): Promise<Omit<SchedulePage, 'isAllPaused'>> {
    const { search } = given;
    const status = optional((name, value) => checkChoice(name, value, SCHEDULE_STATUSES), 'status', given.status);
    const after = given.after === undefined ? undefined : parsePlace(given.after);
    const [{ found, hasMore }, byKey] = await Promise.all([
      this.#list({ ...(status && { status }), ...(search && { topic: search }) }, after, PAGE_SIZE + 1),
      search && !after ? this.scheduler.get(search) : null,
    ]);
    const last = found.at(-1);
    const next = last && hasMore ? `${last.nextRunAt.getTime()} ${last.key}` : null;
    if (byKey && byKey.status !== (status ?? byKey.status))
      return { rows: found.map(toRow), next, elsewhere: toRow(byKey) };
    if (byKey && byKey.topic !== search) found.unshift(byKey);
    return { rows: found.map(toRow), next };
  }

  async detail(key: string): Promise<ScheduleDetail> {
    const [schedule, isAllPaused] = await Promise.all([this.scheduler.get(key), this.scheduler.isPaused()]);
    if (!schedule) throw new Refusal(404, `There is no schedule ${describe(key)}. It has finished, or was cancelled.`);
    const { deliverTo, misfire, overlap, group, priority, limit, jitterMs, source } = schedule;
    return {
      ...toRow(schedule),
      isAllPaused,
      ...{ deliverTo, misfire, overlap, group, priority, limit, jitterMs, error: shorten(schedule.error, 4000) },
      ...{
        startAt: schedule.startAt?.getTime(),
        endAt: schedule.endAt?.getTime(),
        nextRuns: nextRuns(schedule, this.time.now()),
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

function toRow({ key, topic, status, cron, everyMs, timezone, runCount, ...schedule }: Schedule): ScheduleRow {
  const { words: cronWords, warnings: cronWarnings = [] } = cron === undefined ? {} : describeCron(cron, timezone, key);
  return {
    ...{ cronWords, cronWarnings },
    ...{ key, topic, status, cron, everyMs, timezone, runCount, error: shorten(schedule.error, 200) },
    ...{ nextRunAt: schedule.nextRunAt.getTime(), lastRunAt: schedule.lastRunAt?.getTime() },
  };
}
