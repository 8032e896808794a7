import type { VNode } from 'preact';
import { JOB_TABS, LATE_MS, type QueueRow } from '../replies';
import { Action } from './action';
import { useRead } from './api';
import { Badge, Card, Counted, Empty, Heading, Loaded, Pager } from './parts';
import { link, type Place } from './place';
import { type Column, Table } from './table';
import { count, duration, number, period } from './words';

export function Queues({ place }: { place: Place }): VNode {
  const page = useRead('queues', { after: place.query.after });
  return (
    <>
      <Heading title="Queues">
        <Counted at={page.data?.countedAt} />
      </Heading>
      <Card>
        <Loaded from={page}>
          {({ rows, next, total }) => (
            <>
              <QueueTable rows={rows} hasButtons />
              <Pager place={place} next={next}>
                {rows.length} of {number(total)} queues
              </Pager>
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}

const COLUMNS: Column<QueueRow>[] = [
  {
    name: 'Queue',
    kind: 'main',
    cell: (row) => (
      <>
        <a class="name" href={link('jobs', { queue: row.name })}>
          {row.name}
        </a>{' '}
        {row.paused && <Badge>paused</Badge>}{' '}
        {row.stalled > 0 && <span class="badge stalled">{number(row.stalled)} stalled</span>}
        <small>{limitsOf(row)}</small>
      </>
    ),
  },
  ...JOB_TABS.map((state): Column<QueueRow> => ({
    name: state[0]!.toUpperCase() + state.slice(1),
    kind: 'number',
    cell: (row) =>
      row[state] === 0 ? (
        <span class="muted">0</span>
      ) : (
        <a
          class={state === 'dead' || (state === 'running' && row.stalled > 0) ? 'bad' : 'plain'}
          href={link('jobs', { queue: row.name, state })}
          aria-label={`${row[state]} ${state} in ${row.name}`}
        >
          {number(row[state])}
        </a>
      ),
  })),
  {
    name: 'Longest wait',
    kind: 'number',
    cell: ({ oldestDueAgeMs: ms }) =>
      ms === null ? '–' : <span class={ms > LATE_MS ? 'bad' : ''}>{duration(ms)}</span>,
  },
  { name: 'Mean run', kind: 'number', cell: ({ meanRunMs }) => (meanRunMs === null ? '–' : duration(meanRunMs)) },
  { name: 'Done a minute', kind: 'number', cell: ({ jobsPerSecond }) => number(Math.round(jobsPerSecond * 60)) },
];

const BUTTONS: Column<QueueRow> = { name: 'Actions', kind: 'buttons', cell: (row) => <QueueActions row={row} /> };

export function QueueTable({ rows, hasButtons }: { rows: QueueRow[]; hasButtons?: boolean }): VNode {
  if (rows.length > 0)
    return <Table rows={rows} keyOf={({ name }) => name} columns={hasButtons ? [...COLUMNS, BUTTONS] : COLUMNS} />;
  return (
    <Empty title="No queues yet">
      A queue appears once it is bound to a topic, as in <code>queues.bind('mail', 'user.created')</code>.
    </Empty>
  );
}

export function QueueActions({ row: { name, paused, dead } }: { row: QueueRow }): VNode {
  const about = { query: { queue: name }, target: name };
  return (
    <>
      {dead > 0 && (
        <Action
          {...about}
          name="queue-retry"
          label="Retry dead"
          target={`jobs of ${name}`}
          warning="Every dead job of this queue runs again, except those that were cancelled."
          outcome={(changed) =>
            changed === 0
              ? 'No job was retried: none is dead.'
              : `${count(changed, 'job')} will run again${paused ? ', once the queue is resumed' : ''}.`
          }
        />
      )}
      <Action
        {...about}
        key="pause"
        name={paused ? 'queue-resume' : 'queue-pause'}
        label={paused ? 'Resume' : 'Pause'}
        outcome={() => (paused ? 'The queue is no longer paused.' : 'The queue is paused. Running jobs will finish.')}
      />
    </>
  );
}

function limitsOf({ concurrency, rateLimit }: QueueRow): string {
  const rate = rateLimit && `${number(rateLimit.max)} every ${period(rateLimit.perMs)}`;
  const limits = [concurrency && `${number(concurrency)} at once`, rate].filter(Boolean);
  return limits.length > 0 ? `At most ${limits.join(', and ')}` : '';
}
