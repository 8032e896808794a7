// Turns decorated methods into what the three classes take, and refuses what they could not honour.
import { checkBoolean, checkInteger, checkName, checkOptions, checkText, describe, optional } from '../base/checks';
import { invalid, MongodbEventsError } from '../base/errors';
import { checkTiming, type Timing } from '../calendar/timing';
import { checkWorkOptions } from '../queues/options';
import type { WorkOptions } from '../queues/types';
import { type Found, type Method, naming, taken } from './discovery';

export interface PlannedCron extends Method {
  timing: Timing;
}

export interface PlannedQueue {
  /** By topic. */
  handlers: Map<string, Method>;
  options: WorkOptions;
}

export interface Plan {
  /** By name. */
  crons: Map<string, PlannedCron>;
  /** By name. */
  queues: Map<string, PlannedQueue>;
  listeners: Found<'OnMessage'>[];
}

/** Options of @nestjs/schedule that describe a timer in one process. */
const REFUSED: Record<string, string> = {
  unrefTimeout: 'The database connection keeps the process alive until app.close(). Remove the option.',
  threshold: 'A late run is made up once, however late it is. Remove the option.',
  initialDelay: 'A stored schedule does not count from the start of a process. Remove the option.',
};

export function plan(methods: Found[]): Plan {
  const planned: Plan = { crons: new Map(), queues: new Map(), listeners: [] };
  for (const method of methods) {
    naming(method, () => {
      if (method.decorator === 'Cron') addCron(planned, method);
      else if (method.decorator === 'Interval') addInterval(planned, method);
      else if (method.decorator === 'Process') addHandler(planned, method);
      else addListener(planned, method);
    });
  }
  return planned;
}

function addCron(planned: Plan, method: Found<'Cron'>): void {
  const { expression, options } = method;
  const known = ['name', 'timeZone', 'utcOffset', 'disabled', 'waitForCompletion'];
  checkOptions('the options', options, [...known, ...Object.keys(REFUSED)]);
  if (optional(checkBoolean, 'disabled', options.disabled)) return;
  for (const [name, value] of Object.entries(options)) {
    if (REFUSED[name] && value != null && value !== false) throw unsupported(name, REFUSED[name]);
  }
  if (optional(checkBoolean, 'waitForCompletion', options.waitForCompletion) === false)
    throw unsupported('waitForCompletion: false', 'Runs never overlap. Remove the option.');
  if (typeof expression === 'object' && expression !== null)
    throw unsupported('A date as cronTime', 'Call scheduler.schedule({ key, topic, at }) for a single run.');
  addSchedule(planned, method, options.name, { cron: checkText('cron', expression), timezone: zoneOf(method) });
}

function zoneOf({ expression, options: { timeZone, utcOffset } }: Found<'Cron'>): string | undefined {
  if (utcOffset == null) {
    if (timeZone != null) return checkText('timeZone', timeZone);
    if (/^\s*(CRON_)?TZ=/.test(expression)) return undefined;
    const local = new Intl.DateTimeFormat().resolvedOptions().timeZone as string | undefined;
    return local === 'Etc/Unknown' ? undefined : local;
  }
  if (timeZone != null) throw invalid('timeZone and utcOffset are both set. Keep one of them.');
  const minutes = Math.abs(checkInteger('utcOffset', utcOffset, -14 * 60, 14 * 60));
  const digits = [Math.floor(minutes / 60), minutes % 60].map((part) => String(part).padStart(2, '0'));
  return `${utcOffset < 0 ? '-' : '+'}${digits.join(':')}`;
}

function addInterval(planned: Plan, method: Found<'Interval'>): void {
  addSchedule(planned, method, method.name, { everyMs: checkInteger('The interval', method.ms, 1) });
}

function addSchedule({ crons }: Plan, method: Method, given: string | undefined, timing: Timing): void {
  checkTiming(timing);
  const name = optional(checkText, 'name', given) ?? method.label;
  const first = crons.get(name);
  if (first) throw taken(`the name ${describe(name)}`, first, method, 'Give each a name of its own.');
  crons.set(name, { label: method.label, call: method.call, timing });
}

function addHandler({ queues }: Plan, method: Found<'Process'>): void {
  const name = checkText('queue', method.queue);
  const topic = checkName('topic', method.topic);
  checkWorkOptions(method.options);
  const queue = queues.get(name) ?? { handlers: new Map<string, Method>(), options: {} };
  const first = queue.handlers.get(topic);
  if (first) {
    const what = `the topic ${describe(topic)} of the queue ${describe(name)}`;
    throw taken(what, first, method, 'To run both for each publish, give each a queue of its own.');
  }
  const merged = queue.options as Record<string, unknown>;
  for (const [option, value] of Object.entries(method.options)) {
    if (value == null || (merged[option] ??= value) === value) continue;
    throw invalid(
      `Another method of the queue ${describe(name)} sets ${option} differently, and they share a worker. Set it on one.`,
    );
  }
  queue.handlers.set(topic, method);
  queues.set(name, queue);
}

function addListener({ listeners }: Plan, method: Found<'OnMessage'>): void {
  checkName('topic', method.topic);
  checkOptions('the options', method.options, ['pattern']);
  optional(checkBoolean, 'pattern', method.options.pattern);
  listeners.push(method);
}

function unsupported(what: string, fix: string): Error {
  return new MongodbEventsError('UNSUPPORTED', `${what} is not supported. ${fix}`);
}
