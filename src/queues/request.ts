import { within } from '../base/async';
import { checkOptions, describe } from '../base/checks';
import { invalid, MongodbEventsError } from '../base/errors';
import type { Time } from '../base/time';
import { checkTimeout } from './options';
import type { JobRef } from './producer';
import type { WaitOptions } from './types';
import type { Watcher } from './watcher';

const REQUEST_TIMEOUT_MS = 30_000;

/** Publishes, and waits for the first result of any queue, under one deadline. */
export async function firstResult(
  topic: string,
  options: WaitOptions & { to?: string },
  publish: (to: string | undefined) => Promise<JobRef[]>,
  watcher: Watcher,
  time: Time,
): Promise<unknown> {
  checkOptions('the options of request', options, ['timeoutMs', 'to']);
  const limitMs = checkTimeout({ timeoutMs: options.timeoutMs }) ?? REQUEST_TIMEOUT_MS;
  const started = time.now();
  const late = (): Error =>
    new MongodbEventsError(
      'TIMEOUT',
      `The request was not stored within ${limitMs} ms. Check the database, or raise timeoutMs.`,
    );
  const handles = await within(publish(options.to), limitMs, late);
  if (handles.length === 0)
    throw invalid(`No queue is bound to the topic ${describe(topic)}, so nobody can reply. Call bind() first.`);

  const timeoutMs = Math.max(0, Math.ceil(limitMs - (time.now() - started)));
  const answered = handles.length > 1 ? new AbortController() : undefined;
  const waits = handles.map(({ id }) => watcher.wait({ id, until: 'result', timeoutMs, signal: answered?.signal }));
  try {
    return await Promise.any(waits);
  } catch (error) {
    throw (error as AggregateError).errors[0];
  } finally {
    answered?.abort();
  }
}
