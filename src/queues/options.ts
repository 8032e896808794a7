import type { Filter } from 'mongodb';
import { backoffMs } from '../base/backoff';
import {
  checkBoolean,
  checkChoice,
  checkFilter,
  checkFunction,
  checkInteger,
  checkName,
  checkNumber,
  checkOptions,
  checkText,
  describe,
  MAX_TIMER_MS,
  optional,
} from '../base/checks';
import { invalid } from '../base/errors';
import { checkInstant, MAX_DELAY_MS } from '../calendar/instant';
import type { Codec } from '../payload/codec';
import { JOB_STATES, type JobDocument } from './job-document';
import type { JobRequest } from './producer';
import type { JobFilter, JobHandler, JobOptions, JobOrder, QueueLimits, WaitOptions, WorkOptions } from './types';

const HOUR_MS = 3_600_000;

export function defaultBackoff(attempt: number): number {
  return backoffMs(attempt, 1000, 12 * HOUR_MS);
}

export function checkJob(codec: Codec, topic: unknown, payload: unknown, options: JobOptions<unknown>): JobRequest {
  checkOptions('the options of the job', options, [
    'at',
    'delayMs',
    'key',
    'tid',
    'to',
    'session',
    'priority',
    'group',
  ]);
  return {
    topic: checkName('topic', topic),
    payload: codec.encode(payload),
    ...checkTime(options),
    key: optional(checkName, 'key', options.key),
    tid: optional(checkName, 'tid', options.tid),
    to: optional(checkText, 'to', options.to),
    ...checkOrder(options),
  };
}

export function checkTime({ at, delayMs }: Pick<JobOptions, 'at' | 'delayMs'>): Pick<JobRequest, 'at' | 'delayMs'> {
  if (at != null && delayMs != null) throw invalid('at and delayMs are both set. Pass one of them.');
  return {
    at: optional(checkInstant, 'at', at),
    delayMs: optional(checkNumber, 'delayMs', delayMs, 0, MAX_DELAY_MS),
  };
}

export function checkOrder({ priority, group }: JobOrder): Pick<JobRequest, 'priority' | 'group'> {
  if (priority != null && !Number.isSafeInteger(priority))
    throw invalid(`priority is ${describe(priority)}. Pass a whole number: higher starts first, and 0 is the default.`);
  return {
    priority: priority || undefined,
    group: optional(checkName, 'group', group),
  };
}

export function checkLimits(limits: QueueLimits): QueueLimits {
  checkOptions('the limits', limits, ['concurrency', 'rateLimit']);
  const { concurrency, rateLimit } = limits;
  const checkCount = (name: string, value: unknown): number => {
    if (value === 0 || value === Infinity)
      throw invalid(`${name} is ${value}. Pass 1 or more, or null to lift the limit. To stop the queue, call pause().`);
    return checkInteger(name, value, 1);
  };
  if (rateLimit != null) checkOptions('rateLimit', rateLimit, ['max', 'perMs']);
  return {
    concurrency: concurrency == null ? concurrency : checkCount('concurrency', concurrency),
    rateLimit: rateLimit && {
      max: checkCount('rateLimit.max', rateLimit.max),
      perMs: checkInteger('rateLimit.perMs', rateLimit.perMs, 1, MAX_DELAY_MS),
    },
  };
}

export function checkTimeout(options: WaitOptions = {}): number | undefined {
  checkOptions('the options', options, ['timeoutMs']);
  return optional(checkNumber, 'timeoutMs', options.timeoutMs, 0, MAX_TIMER_MS);
}

export function checkHandlers(handlers: JobHandler | Record<string, JobHandler>): Map<string, JobHandler> {
  if (typeof handlers === 'function') return new Map([['*', handlers]]);
  if (typeof handlers !== 'object' || handlers === null || Object.keys(handlers).length === 0) {
    throw invalid(
      `The handler is ${describe(handlers)}. Pass a function, or an object with a function for each topic.`,
    );
  }
  return new Map(
    Object.entries(handlers).map(([topic, handler]) => [
      topic,
      checkFunction(`The handler of ${describe(topic)}`, handler),
    ]),
  );
}

/** Other libraries pass a callback, and this one would be `undefined`. */
export function doubtAbout(queue: string, handlers: Map<string, JobHandler>): string | undefined {
  if (![...handlers.values()].some(({ length }) => length > 1)) return undefined;
  return (
    `A handler of the queue ${describe(queue)} takes a second argument, but gets only the job, which is done when the ` +
    'handler returns. In place of calling done(), return a promise or make the handler async.'
  );
}

export function checkWorkOptions(options: WorkOptions): Required<WorkOptions> {
  checkOptions('the options of work', options, ['concurrency', 'maxAttempts', 'backoff', 'timeoutMs']);
  const { concurrency, maxAttempts, backoff, timeoutMs } = options;
  return {
    concurrency: optional(checkInteger, 'concurrency', concurrency, 1, 100_000) ?? 1,
    maxAttempts: maxAttempts === Infinity ? Infinity : (optional(checkInteger, 'maxAttempts', maxAttempts, 1) ?? 20),
    backoff: checkFunction('backoff', backoff ?? defaultBackoff),
    timeoutMs:
      timeoutMs === Infinity ? Infinity : (optional(checkNumber, 'timeoutMs', timeoutMs, 1, MAX_TIMER_MS) ?? Infinity),
  };
}

interface CheckedFilter {
  query: Filter<JobDocument>;
  limit: number | undefined;
}

export type CheckedFindFilter = CheckedFilter & Pick<JobFilter, 'newestFirst' | 'brief' | 'due' | 'endedWithinMs'>;

export function checkFindFilter(filter: JobFilter): CheckedFindFilter {
  const checked = checkJobFilter(filter, ['newestFirst', 'brief', 'due', 'endedWithinMs']);
  const newestFirst = optional(checkBoolean, 'newestFirst', filter.newestFirst);
  const endedWithinMs = optional(checkNumber, 'endedWithinMs', filter.endedWithinMs, 0, MAX_DELAY_MS);
  const { due, after } = filter;
  if (due !== undefined && due !== true) throw invalid(`due is ${describe(due)}. Pass true, or leave it out.`);
  if (due && endedWithinMs !== undefined) throw invalid('due and endedWithinMs are both set. Pass one of them.');
  if ((due || endedWithinMs !== undefined) && (newestFirst || after != null))
    throw invalid('With due or endedWithinMs, jobs come in no order. Leave after and newestFirst out.');
  return { ...checked, newestFirst, due, endedWithinMs, brief: optional(checkBoolean, 'brief', filter.brief) };
}

export function checkJobFilter(filter: JobFilter, moreKeys: string[] = []): CheckedFilter {
  checkFilter(filter, ['id', 'queue', 'topic', 'state', 'tid', 'parentId', 'group', 'after', 'limit', ...moreKeys]);
  const query: Filter<JobDocument> = {};
  for (const field of ['queue', 'topic', 'tid', 'parentId', 'group'] as const) {
    if (field in filter) query[field] = checkName(field, filter[field]);
  }
  if (filter.state !== undefined) query.state = checkChoice('state', filter.state, JOB_STATES);
  if (filter.id !== undefined) query._id = { $eq: checkName('id', filter.id) };
  if (filter.after != null)
    query._id = { ...(query._id as object), [filter.newestFirst ? '$lt' : '$gt']: checkText('after', filter.after) };
  return { query, limit: optional(checkInteger, 'limit', filter.limit, 1, 100_000) };
}
