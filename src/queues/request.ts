import { within } from '../base/async';
import { checkOptions, describe } from '../base/checks';
import { invalid, MongodbEventsError } from '../base/errors';
import type { QueueContext } from './context';
import { checkTimeout } from './options';
import type { JobOptions, RequestOptions } from './types';

const REQUEST_TIMEOUT_MS = 30_000;

/** Publishes, and waits for the first result of any queue, under one deadline. */
export async function firstResult(
  { watcher, time }: QueueContext,
  topic: string,
  options: RequestOptions,
  publish: (options: JobOptions<null>) => Promise<{ id: string }[]>,
): Promise<unknown> {
  checkOptions('the options of request', options, ['timeoutMs', 'to', 'group', 'priority']);
  const limitMs = checkTimeout({ timeoutMs: options.timeoutMs }) ?? REQUEST_TIMEOUT_MS;
  const started = time.now();
  const message = `The request was not stored within ${limitMs} ms. Check the database, or raise timeoutMs.`;
  const late = (): Error => new MongodbEventsError('TIMEOUT', message);
  const { to, group, priority } = options;
  // In the caller's transaction, no worker would see the job while the caller waits for it.
  const handles = await within(publish({ to, group, priority, session: null }), limitMs, late);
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
