import { within } from '../base/async';
import { checkText } from '../base/checks';
import { busOf } from '../bus/bus';
import { readAttention } from './attention';
import { Refusal } from './http';
import { JobViews } from './job-views';
import { MessageMeter } from './message-meter';
import { QueueViews } from './queue-views';
import type { Pulse, Reads, Session, WriteName, Written } from './replies';
import { ScheduleViews } from './schedule-views';
import { ServerTime } from './server-time';
import { SharedReads } from './shared-reads';
import type { DashboardParts } from './types';

const WRITE_DEADLINE_MS = 15_000;
const HEALTH_DEADLINE_MS = 4500;

/** The live charts count no more jobs than this. */
const MAX_LIVE_JOBS = 1000;

interface Route {
  writes: boolean;
  run(query: URLSearchParams, access: Session['access']): unknown;
}

/** Every route but the page and the tail. Only `write` makes one that may change something. */
export function createRoutes(
  parts: DashboardParts,
  time = new ServerTime(busOf(parts.pubsub).database),
): Map<string, Route> {
  const { pubsub, scheduler, queues } = parts;
  const routes = new Map<string, Route>();
  const pages = new SharedReads();
  const figures = new SharedReads();
  const meter = new MessageMeter(pubsub);
  const jobs = queues && new JobViews(pubsub, queues, figures, time);
  const schedules = scheduler && new ScheduleViews(pubsub, scheduler, figures, time);

  function read<Name extends keyof Reads>(
    name: Name,
    run: (...args: Parameters<Route['run']>) => Reads[Name] | Promise<Reads[Name]>,
  ): void {
    routes.set(name, { writes: false, run });
  }

  /** A read whose cost shows only in the time that it takes. Tabs that ask with the same `fields` share it. */
  function page<Name extends keyof Reads, Field extends string>(
    name: Name,
    fields: Field[],
    load: (given: Partial<Record<Field, string>>) => Promise<Reads[Name]>,
  ): void {
    read(name, (query) => {
      const given = Object.fromEntries(
        fields.flatMap((field) => (query.get(field) ? [[field, query.get(field)]] : [])),
      );
      return pages.get(name + JSON.stringify(given), () => load(given as Partial<Record<Field, string>>));
    });
  }

  function write(
    name: WriteName,
    field: string,
    change: (target: string) => Promise<Written | number | boolean>,
  ): void {
    const late = (): Error => new Refusal(504, 'The database has not finished this yet. It may still take effect.');
    const run = async (query: URLSearchParams): Promise<Written> => {
      const changed = change(checkText(field, query.get(field) ?? undefined)).finally(() => {
        pages.forgetCheap(Infinity);
        figures.forgetCheap();
      });
      const result = await within(changed, WRITE_DEADLINE_MS, late);
      return typeof result === 'object' ? result : { changed: Number(result) };
    };
    routes.set(name, { writes: true, run });
  }

  /** Other figures may come from an earlier read, and then would not show that the database is away. */
  async function checkDatabase(): Promise<void> {
    const { ok, error = 'The database is not ready.' } = await pubsub.health({ timeoutMs: HEALTH_DEADLINE_MS });
    if (!ok) throw new Refusal(503, error);
  }

  async function pulse(): Promise<Pulse> {
    const messagesPerSecond = meter.read();
    const [ofJobs, ofSchedules] = await Promise.all([
      jobs?.pulse(MAX_LIVE_JOBS),
      schedules?.pulse(),
      checkDatabase(),
      time.sync(),
    ]);
    const unknown = { dueJobs: null, deadJobs: null, dueSchedules: null, failedSchedules: null };
    return { at: Date.now(), messagesPerSecond, ...unknown, ...ofJobs, ...ofSchedules, maxJobs: MAX_LIVE_JOBS };
  }

  read('session', (_, access) => ({ access, hasScheduler: Boolean(scheduler), hasQueues: Boolean(queues) }));
  read('pulse', () => figures.get('pulse', pulse, { keysOf: () => 0 }));
  read('attention', () => readAttention(parts, figures));
  read('recount', () => (figures.renew(['queues', 'schedules']), {}));
  if (jobs) {
    const queueViews = new QueueViews(queues, figures, time);
    read('queues', (query) => queueViews.page(query.get('name'), query.get('after')));
    read('top-queues', () => queueViews.top());
    page('jobs', ['queue', 'state', 'search', 'after'], (given) => jobs.page(given));
    page('job', ['id'], ({ id }) => jobs.detail(checkText('id', id)));
    write('job-retry', 'id', (id) => queues.retry({ id }));
    write('job-cancel', 'id', (id) => queues.cancel({ id }));
    write('job-run', 'id', (id) => jobs.runNow(id));
    write('queue-retry', 'queue', (queue) => queues.retry({ queue }));
    write('queue-pause', 'queue', (queue) => queueViews.setPaused(queue, true));
    write('queue-resume', 'queue', (queue) => queueViews.setPaused(queue, false));
  }
  if (schedules) {
    read('schedule-counts', () => schedules.counts());
    page('schedules', ['status', 'search', 'after'], (given) => schedules.page(given));
    page('schedule', ['key'], ({ key }) => schedules.detail(checkText('key', key)));
    for (const action of ['pause', 'resume', 'trigger', 'cancel'] as const)
      write(`schedule-${action}`, 'key', (key) => schedules.change(action, key));
  }
  return routes;
}
