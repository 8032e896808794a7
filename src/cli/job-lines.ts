// How jobs look in a table and alone.
import type { Wait } from '../operations/job-waits';
import type { FailedAttempt, JobRecord, StoredError } from '../queues/types';
import { block, facts } from './details';
import { table } from './table';
import { shorten, time, toJson } from './text';

const IDS_IN_A_ROW = 2;
const VALUES = { payload: 'Payload', progress: 'Progress', result: 'Result' };
/** These have a block of their own, or are part of the state or of the wait. */
const NOT_FACTS = [...Object.keys(VALUES), 'failures', 'dependsOn', 'cancelled', 'stalled', 'behind', 'blocked'];

export function stateOf({ state, cancelled, stalled }: JobRecord): string {
  return cancelled ? `${state} (cancelled)` : stalled ? `${state} (stalled)` : state;
}

export function jobTable(jobs: JobRecord[], waits: Map<string, Wait>): string[] {
  return table(jobs, {
    id: ({ id }) => id,
    queue: ({ queue }) => queue,
    topic: ({ topic }) => topic,
    key: ({ key }) => key,
    group: ({ group }) => group,
    state: stateOf,
    attempts: ({ attempts }) => attempts,
    due: ({ runAt }) => time(runAt),
    ended: ({ finishedAt }) => time(finishedAt),
    error: ({ error }) => error && shorten(error, 80),
    wait: ({ id }) => waits.get(id) && waitText(waits.get(id)!),
  });
}

export function waitText({ reason, jobs }: Wait): string {
  if (jobs.length === 0) return reason;
  return `${reason} See ${jobs.slice(0, IDS_IN_A_ROW).join(', ')}${jobs.length > IDS_IN_A_ROW ? ' and others' : ''}.`;
}

export function jobDetails(job: JobRecord, wait: Wait | undefined): string[] {
  const { failures = [], dependsOn } = job;
  const fields: Record<string, unknown> = { ...job, state: stateOf(job) };
  return [
    ...facts(Object.fromEntries(Object.entries(fields).filter(([name]) => !NOT_FACTS.includes(name)))),
    ...(wait ? block('Wait', [wait.reason, ...wait.jobs].join('\n')) : []),
    ...(dependsOn ? block('Depends on', dependsOn.join('\n')) : []),
    ...Object.entries(VALUES).flatMap(([name, title]) => (name in job ? block(title, toJson(fields[name], 2)) : [])),
    ...((failures[0]?.attempt ?? 1) > 1
      ? ['', 'Earlier attempts are not shown. The last five failures are kept.']
      : []),
    ...failures.flatMap((failure) =>
      block(`Attempt ${failure.attempt} failed at ${time(failure.at)}`, failureText(failure)),
    ),
  ];
}

function failureText({ message, stack = '', code, cause }: FailedAttempt): string {
  const lines = [stack.includes(message) ? stack : `${message}\n${stack}`.trim()];
  if (code !== undefined) lines.push(`Code: ${code}`);
  for (let each: StoredError | undefined = cause; each; each = each.cause)
    lines.push(`Caused by: ${each.message}${each.code === undefined ? '' : ` (${each.code})`}`);
  return lines.join('\n');
}
