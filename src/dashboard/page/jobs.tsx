import type { VNode } from 'preact';
import { JOB_TABS, type JobRow } from '../replies';
import { Action } from './action';
import { useRead } from './api';
import { QueueProblems } from './attention';
import { now } from './clock';
import { useJobs } from './job-search';
import { Badge, Card, Counted, Empty, Heading, Loaded, Pager, Search, Tabs, Time } from './parts';
import { link, type Place } from './place';
import { QueueActions } from './queues';
import { type Column, Table } from './table';
import { number } from './words';

/** The page knows the time only to within this. */
const MIN_DELAY_MS = 1000;

const COLUMNS: Column<JobRow>[] = [
  { name: 'Job', kind: 'main', cell: (row) => <JobName row={row} /> },
  {
    name: 'Queue',
    cell: ({ queue }) => (
      <a class="plain" href={link('jobs', { queue })}>
        {queue}
      </a>
    ),
  },
  { name: 'State', kind: 'short', cell: (row) => <JobBadge row={row} /> },
  { name: 'Attempts', kind: 'number', cell: ({ attempts }) => attempts },
  { name: 'Due or ended', kind: 'number', cell: ({ finishedAt, runAt }) => <Time at={finishedAt ?? runAt} /> },
  { name: 'Actions', kind: 'buttons', cell: (row) => <JobActions row={row} /> },
];

export function Jobs({ place }: { place: Place }): VNode {
  const { queue, state, search, after } = place.query;
  const page = useJobs({ queue, state, search, after });
  const { data: census } = useRead('queues', { name: queue });
  const row = queue ? census?.rows[0] : undefined;
  const counts = search ? undefined : queue ? row : census?.totals;
  return (
    <>
      <Heading title={queue ?? 'Jobs'} above={queue ? <a href={link('queues')}>Queues</a> : undefined}>
        <Counted at={census?.countedAt} />
        {row?.paused && <Badge>paused</Badge>}
        {row && <QueueActions row={row} />}
      </Heading>
      {queue && <QueueProblems queue={queue} />}
      <div class="filters">
        <Tabs place={place} field="state" choices={JOB_TABS} counts={counts} />
        <Search place={place} label="Exact id, topic, key or tid" />
      </div>
      <Card>
        <Loaded from={page}>
          {({ rows, next, searched, elsewhere }) => (
            <>
              {rows.length > 0 ? (
                <Table rows={rows} keyOf={({ id }) => id} columns={COLUMNS} />
              ) : elsewhere ? (
                <Empty title="This job is outside the filter">
                  <a href={link('job', { id: elsewhere.id })}>{elsewhere.id}</a> is <JobBadge row={elsewhere} /> in the
                  queue <bdi>{elsewhere.queue}</bdi>.
                </Empty>
              ) : searched ? (
                <Empty title="None so far">The next page looks further back.</Empty>
              ) : queue || state || search || after ? (
                <Empty title="No jobs match">Done jobs are kept for a day, unless retentionMs says otherwise.</Empty>
              ) : (
                <Empty title="No jobs yet">
                  <code>queues.publish(topic, payload)</code> makes one in each queue that is bound to the topic.
                </Empty>
              )}
              <Pager place={place} next={next}>
                {searched && `Looked through ${number(searched)} jobs.`}
              </Pager>
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}

export function JobName({ row: { id, topic, error, cancelled, wait } }: { row: JobRow }): VNode {
  return (
    <>
      <a class="name" href={link('job', { id })}>
        {topic}
      </a>
      {error && !cancelled ? <small class="bad">{error}</small> : <small class="mono">{id}</small>}
      {wait && (
        <small>
          <Wait {...wait} most={1} />
        </small>
      )}
    </>
  );
}

export function Wait({ reason, jobs, most }: NonNullable<JobRow['wait']> & { most: number }): VNode {
  return (
    <>
      {reason} {jobs.length > 0 && <JobLinks ids={jobs} most={most} />}
    </>
  );
}

export function JobLinks({ ids, most }: { ids: string[]; most: number }): VNode {
  return (
    <>
      {ids.slice(0, most).map((id) => (
        <>
          <a class="mono" href={link('job', { id })}>
            {id}
          </a>{' '}
        </>
      ))}
      {ids.length > most && 'and more'}
    </>
  );
}

export function JobBadge({ row }: { row: JobRow }): VNode {
  return <Badge>{labelOf(row)}</Badge>;
}

function labelOf(row: JobRow): string {
  if (row.cancelled) return 'cancelled';
  if (row.stalled) return 'stalled';
  if (row.state === 'waiting' && row.error) return 'retrying';
  return isDelayed(row) ? 'delayed' : row.state;
}

function isDelayed({ state, runAt }: JobRow): boolean {
  return state === 'waiting' && runAt > now() + MIN_DELAY_MS;
}

export function JobActions({ row }: { row: JobRow }): VNode | null {
  const about = { query: { id: row.id }, target: `job ${row.id}` };
  if (row.state === 'done') return null;
  return (
    <>
      {isDelayed(row) && <Action {...about} name="job-run" label="Run now" />}
      {row.state === 'dead' ? (
        <Action
          {...about}
          name="job-retry"
          label="Retry"
          outcome={(changed) =>
            changed ? 'The job is waiting to run again.' : 'Nothing was retried: the job is not dead, or is gone.'
          }
        />
      ) : (
        <Action
          {...about}
          name="job-cancel"
          label="Cancel"
          warning="If it is waiting, it never starts. If it is running, its signal is aborted."
          outcome={(changed) => (changed ? 'The job is cancelled.' : 'Too late: the job has ended, or is gone.')}
        />
      )}
    </>
  );
}
