import type { VNode } from 'preact';
import type { JobRow, Pulse, ScheduleRow, Session } from '../replies';
import { useRead } from './api';
import { Chart, type Line } from './chart';
import { JobName } from './jobs';
import { Card, Empty, Heading, Loaded, Time } from './parts';
import { link } from './place';
import { Counted, QueueTable } from './queues';
import { ScheduleName } from './schedules';
import { type Column, Table } from './table';
import type { Theme } from './theme';
import { timing } from './words';

const ROWS = 5;
const EVERY_MS = 4000;

const MESSAGES: Line[] = [{ field: 'messagesPerSecond', label: 'a second', colour: 'green' }];

export function Overview({ session, history, theme }: { session: Session; history: Pulse[]; theme: Theme }): VNode {
  const { hasQueues, hasScheduler } = session;
  const lines = (jobs: Line, schedules: Line): Line[] => [
    ...(hasQueues ? [{ ...jobs, isCapped: true }] : []),
    ...(hasScheduler ? [schedules] : []),
  ];
  const due = lines(
    { field: 'dueJobs', label: 'jobs', colour: 'blue' },
    { field: 'dueSchedules', label: 'schedules', colour: 'violet' },
  );
  const failures = lines(
    { field: 'deadJobs', label: 'jobs dead in the last minute', colour: 'red' },
    { field: 'failedSchedules', label: 'schedules', colour: 'amber' },
  );
  return (
    <>
      <Heading title="Overview" />
      <div class="columns charts">
        <Chart title="Messages" lines={MESSAGES} {...{ history, theme }} />
        {due.length > 0 && <Chart title="Due now" lines={due} {...{ history, theme }} />}
        {failures.length > 0 && <Chart title="Failures" lines={failures} {...{ history, theme }} />}
      </div>
      {hasQueues && <Queues />}
      <div class="columns">
        {hasScheduler && <NextRuns />}
        {hasQueues && <DeadJobs />}
      </div>
    </>
  );
}

function Queues(): VNode {
  const page = useRead('queues');
  const aside = (
    <>
      <Counted at={page.data?.countedAt} /> <a href={link('queues')}>All queues</a>
    </>
  );
  return (
    <Card title="Queues" aside={aside}>
      <Loaded from={page}>{({ rows }) => <QueueTable rows={rows.slice(0, 2 * ROWS)} />}</Loaded>
    </Card>
  );
}

function NextRuns(): VNode {
  return (
    <Card title="Next runs" aside={<a href={link('schedules')}>All schedules</a>}>
      <Loaded from={useRead('schedules', { status: 'active' })}>
        {({ rows }) =>
          rows.length === 0 ? (
            <Empty title="Nothing is scheduled">Active schedules appear here, soonest first.</Empty>
          ) : (
            <Table
              rows={rows.slice(0, ROWS)}
              keyOf={({ key }) => key}
              columns={[
                { name: 'Schedule', kind: 'main', cell: (row) => <ScheduleName row={row} below={timing(row)} /> },
                timeColumn<ScheduleRow>('Due', ({ nextRunAt }) => nextRunAt),
              ]}
            />
          )
        }
      </Loaded>
    </Card>
  );
}

function DeadJobs(): VNode {
  return (
    <Card title="Dead jobs" aside={<a href={link('jobs', { state: 'dead' })}>All dead jobs</a>}>
      <Loaded from={useRead('jobs', { state: 'dead' }, EVERY_MS)}>
        {({ rows }) =>
          rows.length === 0 ? (
            <Empty title="No dead jobs">A job that runs out of attempts waits here for you to retry it.</Empty>
          ) : (
            <Table
              rows={rows.slice(0, ROWS)}
              keyOf={({ id }) => id}
              columns={[
                { name: 'Job', kind: 'main', cell: (row) => <JobName row={row} /> },
                timeColumn<JobRow>('Ended', ({ finishedAt, runAt }) => finishedAt ?? runAt),
              ]}
            />
          )
        }
      </Loaded>
    </Card>
  );
}

function timeColumn<Row>(name: string, timeOf: (row: Row) => number): Column<Row> {
  return { name, kind: 'number', cell: (row) => <Time at={timeOf(row)} /> };
}
