import { within } from '../base/async';
import { checkText } from '../base/checks';
import { busOf } from '../bus/bus';
import { Refusal } from './http';
import { JobViews } from './job-views';
import { MessageMeter } from './message-meter';
import type { Pulse, Reads, Session, WriteName, Written } from './replies';
import { ScheduleViews } from './schedule-views';
import { SharedReads } from './shared-reads';
import type { DashboardOptions } from './types';

const WRITE_DEADLINE_MS = 15_000;

/** The live charts count no more jobs than this. */
const MAX_LIVE_JOBS = 1000;

interface Route {
  writes: boolean;
  run(query: URLSearchParams, access: Session['access']): unknown;
}

/** Every route but the page and the tail. Only `write` makes one that may change something. */
export function createRoutes({ pubsub, scheduler, queues }: Omit<DashboardOptions, 'authorize'>): Map<string, Route> {
  const routes = new Map<string, Route>();
  const pages = new SharedReads();
  const figures = new SharedReads();
  const meter = new MessageMeter(pubsub);
  const jobs = queues && new JobViews(queues, figures);
  const schedules = scheduler && new ScheduleViews(scheduler, figures, busOf(pubsub).database.time);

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

  function write(name: WriteName, field: string, change: (target: string) => Promise<number | boolean>): void {
    const late = (): Error => new Refusal(504, 'The database has not finished this yet. It may still take effect.');
    const run = async (query: URLSearchParams): Promise<Written> => {
      const changed = change(checkText(field, query.get(field) ?? undefined)).finally(() => {
        pages.forgetCheap(Infinity);
        figures.forgetCheap();
      });
      return { changed: Number(await within(changed, WRITE_DEADLINE_MS, late)) };
    };
    routes.set(name, { writes: true, run });
  }

  async function pulse(): Promise<Pulse> {
    const messagesPerSecond = meter.read();
    const [ofJobs, ofSchedules] = await Promise.all([jobs?.pulse(MAX_LIVE_JOBS), schedules?.pulse()]);
    const unknown = { dueJobs: null, deadJobs: null, dueSchedules: null, failedSchedules: null };
    return { at: Date.now(), messagesPerSecond, ...unknown, ...ofJobs, ...ofSchedules, maxJobs: MAX_LIVE_JOBS };
  }

  read('session', (_, access) => ({ access, hasScheduler: Boolean(scheduler), hasQueues: Boolean(queues) }));
  read('pulse', () => figures.get('pulse', pulse, { keysOf: () => 0 }));
  read('recount', () => (figures.renew(['queues', 'schedules']), {}));
  if (jobs) {
    read('queues', (query) => jobs.queuePage(query.get('name'), query.get('after')));
    page('jobs', ['queue', 'state', 'search', 'after'], (given) => jobs.page(given));
    page('job', ['id'], ({ id }) => jobs.detail(checkText('id', id)));
    write('job-retry', 'id', (id) => queues.retry({ id }));
    write('job-cancel', 'id', (id) => queues.cancel({ id }));
    write('queue-retry', 'queue', (queue) => queues.retry({ queue }));
    write('queue-pause', 'queue', (queue) => jobs.setPaused(queue, true));
    write('queue-resume', 'queue', (queue) => jobs.setPaused(queue, false));
  }
  if (schedules) {
    read('schedule-counts', () => schedules.counts());
    page('schedules', ['status', 'search', 'after'], (given) => schedules.page(given));
    page('schedule', ['key'], ({ key }) => schedules.detail(checkText('key', key)));
    write('schedule-trigger', 'key', (key) => schedules.trigger(key));
    for (const action of ['pause', 'resume', 'cancel'] as const)
      write(`schedule-${action}`, 'key', (key) => scheduler[action](key));
  }
  return routes;
}
