import { backoffMs } from '../base/backoff';
import {
  checkChoice,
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
import type { JobRequest } from './producer';
import type { JobHandler, JobOptions, JobOrder, QueueLimits, WaitOptions, WorkOptions } from './types';

const MAX_DEPENDENCIES = 10_000;
const HOUR_MS = 3_600_000;
const JOB_OPTIONS = ['at', 'delayMs', 'key', 'tid', 'to', 'session', 'priority', 'group', 'dependsOn', 'onDuplicate'];

export function defaultBackoff(attempt: number): number {
  return backoffMs(attempt, 1000, 12 * HOUR_MS);
}

export function checkJob(codec: Codec, topic: unknown, payload: unknown, options: JobOptions<unknown>): JobRequest {
  checkOptions('the options of the job', options, JOB_OPTIONS);
  return {
    topic: checkName('topic', topic),
    payload: codec.encode(payload),
    ...checkTime(options),
    key: optional(checkName, 'key', options.key),
    tid: optional(checkName, 'tid', options.tid),
    to: optional(checkText, 'to', options.to),
    ...checkOrder(options),
    dependsOn: optional(checkDependencies, 'dependsOn', options.dependsOn),
    replaces: checkOnDuplicate(options) === 'replace',
  };
}

/** Gives nothing for an empty list. */
function checkDependencies(name: string, given: unknown): string[] | undefined {
  if (!Array.isArray(given)) throw invalid(`${name} is ${describe(given)}. Pass an array of job handles or ids.`);
  if (given.some((each) => Array.isArray(each) && each.length === 0))
    throw invalid(
      `${name} has an empty array, from a publish that made no job. Bind a queue to that job's topic first.`,
    );
  const ids = new Set(
    given.flat().map((each: unknown) => {
      const id = typeof each === 'string' ? each : (each as { id?: unknown } | undefined)?.id;
      if (typeof id === 'string') return checkText(`An id in ${name}`, id);
      throw invalid(`${name} has ${describe(each)}. Pass job handles or ids, and await each publish first.`);
    }),
  );
  if (ids.size > MAX_DEPENDENCIES)
    throw invalid(
      `${name} has ${ids.size} jobs, and the limit is ${MAX_DEPENDENCIES}. Join them in parts, and depend on those joins.`,
    );
  return ids.size > 0 ? [...ids] : undefined;
}

function checkOnDuplicate({ onDuplicate, key, dependsOn }: JobOptions<unknown>): 'keep' | 'replace' {
  const choice = checkChoice('onDuplicate', onDuplicate ?? 'keep', ['keep', 'replace'] as const);
  if (choice === 'keep') return choice;
  if (key == null)
    throw invalid("onDuplicate is 'replace', but the job has no key. Pass the key of the job to replace.");
  if (dependsOn?.length)
    throw invalid("onDuplicate: 'replace' cannot change a job's dependsOn. Remove the earlier job, and publish again.");
  return choice;
}

export function checkTime({ at, delayMs }: Pick<JobOptions, 'at' | 'delayMs'>): Pick<JobRequest, 'at' | 'delayMs'> {
  if (at != null && delayMs != null) throw invalid('at and delayMs are both set. Pass one of them.');
  return { at: optional(checkInstant, 'at', at), delayMs: optional(checkNumber, 'delayMs', delayMs, 0, MAX_DELAY_MS) };
}

export function checkOrder({ priority, group }: JobOrder): Pick<JobRequest, 'priority' | 'group'> {
  if (priority != null && !Number.isSafeInteger(priority))
    throw invalid(`priority is ${describe(priority)}. Pass a whole number: higher starts first, and 0 is the default.`);
  return { priority: priority || undefined, group: optional(checkName, 'group', group) };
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
