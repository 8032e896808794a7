import type { VNode } from 'preact';
import { LATE_MS, SCHEDULE_STATUSES, type ScheduleRow } from '../replies';
import { Action } from './action';
import { useRead } from './api';
import { now } from './clock';
import { Badge, Card, Counted, Empty, Heading, Loaded, Pager, Search, Tabs, Time } from './parts';
import { link, type Place } from './place';
import { type Column, Table } from './table';
import { number, timing } from './words';

const COLUMNS: Column<ScheduleRow>[] = [
  { name: 'Schedule', kind: 'main', cell: (row) => <ScheduleName row={row} below={row.topic} /> },
  {
    name: 'When',
    cell: (row) => (
      <>
        {timing(row)}
        {row.cronWords && <small class="mono">{row.cron}</small>}
        <CronWarnings row={row} />
      </>
    ),
  },
  { name: 'Status', kind: 'short', cell: (row) => <ScheduleBadge row={row} /> },
  { name: 'Next run', kind: 'number', cell: (row) => (row.status === 'active' ? <Time at={row.nextRunAt} /> : '–') },
  { name: 'Runs', kind: 'number', cell: ({ runCount }) => number(runCount) },
  { name: 'Actions', kind: 'buttons', cell: (row) => <ScheduleActions row={row} /> },
];

export function Schedules({ place }: { place: Place }): VNode {
  const { status, search, after } = place.query;
  const page = useRead('schedules', { status, search, after });
  const { data: counts } = useRead('schedule-counts');
  return (
    <>
      <Heading title="Schedules">
        <Counted at={counts?.countedAt} />
      </Heading>
      {page.data && <Holdup {...page.data} />}
      <div class="filters">
        <Tabs place={place} field="status" choices={SCHEDULE_STATUSES} counts={search ? undefined : counts} />
        <Search place={place} label="Exact key or topic" />
      </div>
      <Card>
        <Loaded from={page}>
          {({ rows, next, elsewhere }) => (
            <>
              {rows.length > 0 ? (
                <Table rows={rows} keyOf={({ key }) => key} columns={COLUMNS} />
              ) : elsewhere ? (
                <Empty title="This schedule is outside the filter">
                  <a href={link('schedule', { key: elsewhere.key })}>{elsewhere.key}</a> is {elsewhere.status}.
                </Empty>
              ) : status || search || after ? (
                <Empty title="No schedules match">A schedule that has finished is removed.</Empty>
              ) : (
                <Empty title="No schedules yet">
                  Add one with <code>{"scheduler.schedule({ topic: 'digest', cron: '0 9 * * *' })"}</code>.
                </Empty>
              )}
              <Pager place={place} next={next} />
            </>
          )}
        </Loaded>
      </Card>
    </>
  );
}

function isOverdue({ status, nextRunAt }: ScheduleRow): boolean {
  return status === 'active' && nextRunAt < now() - LATE_MS;
}

/** Says why active schedules do not run, if they do not. */
export function Holdup({ rows, isAllPaused }: { rows: ScheduleRow[]; isAllPaused: boolean }): VNode | null {
  if (isAllPaused) {
    return (
      <p class="banner warning">
        All schedules are paused, by <code>pauseAll()</code>. None runs until <code>scheduler.resumeAll()</code>.
      </p>
    );
  }
  if (!rows.some(isOverdue)) return null;
  return (
    <p class="banner warning">
      A run is overdue. Check that a process has called <code>scheduler.start()</code>.
    </p>
  );
}

export function CronWarnings({ row }: { row: ScheduleRow }): VNode {
  return (
    <>
      {row.cronWarnings.map((warning) => (
        <small class="doubt">{warning}</small>
      ))}
    </>
  );
}

export function ScheduleName({ row: { key, error }, below }: { row: ScheduleRow; below: string }): VNode {
  return (
    <>
      <a class="name" href={link('schedule', { key })}>
        {key}
      </a>
      <small>{below}</small>
      {error && <small class="bad">{error}</small>}
    </>
  );
}

export function ScheduleBadge({ row }: { row: ScheduleRow }): VNode {
  return <Badge>{isOverdue(row) ? 'overdue' : row.status}</Badge>;
}

export function ScheduleActions({ row, onGone }: { row: ScheduleRow; onGone?: () => void }): VNode {
  const about = { query: { key: row.key }, target: row.key };
  const isActive = row.status === 'active';
  const isOnce = row.cron === undefined && row.everyMs === undefined;
  return (
    <>
      <Action {...about} name={isActive ? 'schedule-pause' : 'schedule-resume'} label={isActive ? 'Pause' : 'Resume'} />
      <Action
        {...about}
        name="schedule-trigger"
        label="Trigger"
        warning={`It publishes now, and ${isOnce ? 'is then finished' : 'keeps its next run'}.`}
        onDone={isOnce ? onGone : undefined}
      />
      <Action
        {...about}
        name="schedule-cancel"
        label="Cancel"
        warning="The schedule is deleted. Only your application can add it again."
        onDone={onGone}
      />
    </>
  );
}
