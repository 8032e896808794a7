import type { VNode } from 'preact';
import { JOB_STATES, type JobRow } from '../replies';
import { Action } from './action';
import { useRead } from './api';
import { Badge, Card, Empty, Heading, Loaded, Pager, Search, Tabs, Time } from './parts';
import { link, type Place } from './place';
import { Counted, QueueActions } from './queues';
import { type Column, Table } from './table';
import { number } from './words';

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
  const page = useRead('jobs', { queue, state, search, after });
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
      <div class="filters">
        <Tabs place={place} field="state" choices={JOB_STATES} counts={counts} />
        <Search place={place} label="Exact id, topic or tid" />
      </div>
      <Card>
        <Loaded from={page}>
          {({ rows, next, searched }) => (
            <>
              {rows.length > 0 ? (
                <Table rows={rows} keyOf={({ id }) => id} columns={COLUMNS} />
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

export function JobName({ row: { id, topic, error, cancelled } }: { row: JobRow }): VNode {
  return (
    <>
      <a class="name" href={link('job', { id })}>
        {topic}
      </a>
      {error && !cancelled ? <small class="bad">{error}</small> : <small class="mono">{id}</small>}
    </>
  );
}

export function JobBadge({ row: { state, cancelled, error } }: { row: JobRow }): VNode {
  return <Badge>{cancelled ? 'cancelled' : (state === 'waiting' && error && 'retrying') || state}</Badge>;
}

export function JobActions({ row: { id, state } }: { row: JobRow }): VNode | null {
  const about = { query: { id }, target: `job ${id}` };
  if (state === 'done') return null;
  return state === 'dead' ? (
    <Action
      {...about}
      name="job-retry"
      label="Retry"
      outcome={(changed) => (changed ? 'The job will run again.' : 'The job is no longer dead.')}
    />
  ) : (
    <Action
      {...about}
      name="job-cancel"
      label="Cancel"
      warning="If it is waiting, it never starts. If it is running, its signal is aborted."
      outcome={(changed) => (changed ? 'The job is cancelled.' : 'Too late: the job has ended.')}
    />
  );
}
