import { describe } from '../../base/checks';
import { invalid } from '../../base/errors';
import { LAST_INSTANT } from '../../calendar/instant';
import type { PageTooLarge } from '../../tables/page';
import type { Scheduler } from '../../scheduler/scheduler';
import type { Schedule, ScheduleFilter, SchedulePage } from '../../scheduler/types';

const MIN_READ = 100;

type Position = Pick<Schedule, 'key' | 'nextRunAt'>;

interface PageRequest {
  topic: string | undefined;
  first: number;
  after: string | undefined;
  maxSkipped: number;
  mayRead: (topic: string) => Promise<boolean>;
}

interface Page {
  nodes: Schedule[];
  endCursor: string | null;
  hasNextPage: boolean;
}

/** Keeps reading until the page is full. A shorter page would need a cursor that names a schedule the user may not see. */
export async function readAllowedPage(scheduler: Scheduler, request: PageRequest): Promise<Page> {
  const { topic, first, maxSkipped, mayRead } = request;
  const filter = topic === undefined ? {} : { topic };
  const readable = new Map<string, boolean>(topic === undefined ? [] : [[topic, true]]);
  // A schedule that fires between two reads moves later in the order and is read again, so keep them by key.
  const found = new Map<string, Schedule>();
  let after = request.after === undefined ? undefined : parseCursor(request.after);
  let skipped = 0;
  for (let limit = first + 1; ; limit = Math.max(limit, MIN_READ)) {
    const { schedules, isTruncated } = await listWhatFits(scheduler, { ...filter, after, limit });
    for (const schedule of schedules) {
      if (!readable.has(schedule.topic)) readable.set(schedule.topic, await mayRead(schedule.topic));
      if (readable.get(schedule.topic)) {
        if (found.size === first) return pageOf(found, true);
        if (!found.has(schedule.key)) found.set(schedule.key, schedule);
      } else if (++skipped > maxSkipped) {
        throw invalid('topic is needed, because there are too many schedules to search. List one topic at a time.');
      }
    }
    if (isTruncated && found.size > 0) return pageOf(found, true);
    if (!isTruncated && schedules.length < limit) return pageOf(found, false);
    after = schedules.at(-1);
  }
}

async function listWhatFits(
  scheduler: Scheduler,
  page: ScheduleFilter & SchedulePage,
): Promise<{ schedules: Schedule[]; isTruncated: boolean }> {
  try {
    return { schedules: await scheduler.list(page), isTruncated: false };
  } catch (error) {
    const { fits } = error as Partial<PageTooLarge>;
    if (fits === undefined) throw error;
    // Building the response copies each payload several times, so take only a part of what fits in memory.
    return { ...(await listWhatFits(scheduler, { ...page, limit: Math.ceil(fits / 8) })), isTruncated: true };
  }
}

function pageOf(found: Map<string, Schedule>, hasNextPage: boolean): Page {
  const nodes = [...found.values()];
  const last = nodes.at(-1);
  return { nodes, hasNextPage, endCursor: last ? cursorOf(last) : null };
}

function cursorOf({ key, nextRunAt }: Position): string {
  return Buffer.from(`${nextRunAt.getTime()}:${key}`).toString('base64url');
}

function parseCursor(text: string): Position {
  const [, time, key] = /^(\d{1,15}):(.{1,1024})$/s.exec(Buffer.from(text, 'base64url').toString()) ?? [];
  if (key !== undefined && Number(time) <= LAST_INSTANT) return { key, nextRunAt: new Date(Number(time)) };
  throw invalid(`after is ${describe(text)}, which is not a page's cursor. Pass the endCursor of the page before.`);
}
