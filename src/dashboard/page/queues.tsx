import type { VNode } from 'preact';
import { JOB_STATES, type QueueRow } from '../replies';
import { Action } from './action';
import { recount, useRead } from './api';
import { Badge, Card, Empty, Heading, Loaded, Pager, Time } from './parts';
import { link, type Place } from './place';
import { type Column, Table } from './table';
import { count, duration, number, period } from './words';

const NOTABLE_AGE_MS = 10_000;
const LONG_WAIT_MS = 60_000;

export function Queues({ place }: { place: Place }): VNode {
  const page = useRead('queues', { after: place.query.after });
  return (
    <>
      <Heading title="Queues">
        <Counted at={page.data?.countedAt} />
      </Heading>
      <Card>
        <Loaded from={page}>
          {({ rows, next }) => (
            <>
              <QueueTable rows={rows} hasButtons />
              <Pager place={place} next={next} />
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}

/** Large totals are counted seldom, and must not pass for live ones. */
export function Counted({ at }: { at: number | undefined }): VNode | null {
  if (at === undefined || Date.now() - at < NOTABLE_AGE_MS) return null;
  return (
    <span class="muted counted">
      Counted <Time at={at} /> <button onClick={recount}>Count again</button>
    </span>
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
        {row.paused && <Badge>paused</Badge>}
        <small>{limitsOf(row)}</small>
      </>
    ),
  },
  ...JOB_STATES.map((state): Column<QueueRow> => ({
    name: state[0]!.toUpperCase() + state.slice(1),
    kind: 'number',
    cell: (row) =>
      row[state] === 0 ? (
        <span class="muted">0</span>
      ) : (
        <a
          class={state === 'dead' ? 'bad' : 'plain'}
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
      ms === null ? '–' : <span class={ms > LONG_WAIT_MS ? 'bad' : ''}>{duration(ms)}</span>,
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
          outcome={(changed) => `${count(changed, 'job')} will run again.`}
        />
      )}
      <Action
        {...about}
        key="pause"
        name={paused ? 'queue-resume' : 'queue-pause'}
        label={paused ? 'Resume' : 'Pause'}
        outcome={() => (paused ? 'The queue runs again.' : 'The queue is paused. Running jobs will finish.')}
      />
    </>
  );
}

function limitsOf({ concurrency, rateLimit }: QueueRow): string {
  const rate = rateLimit && `${number(rateLimit.max)} every ${period(rateLimit.perMs)}`;
  const limits = [concurrency && `${number(concurrency)} at once`, rate].filter(Boolean);
  return limits.length > 0 ? `At most ${limits.join(', and ')}` : '';
}
