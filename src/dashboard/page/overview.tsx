import type { VNode } from 'preact';
import type { Pulse, Session } from '../replies';
import { useRead } from './api';
import { Attention } from './attention';
import { Chart, type Line } from './chart';
import { JobName } from './jobs';
import { Card, Counted, Empty, Heading, Loaded, Time } from './parts';
import { link } from './place';
import { QueueTable } from './queues';
import { ScheduleName } from './schedules';
import { Table } from './table';
import type { Theme } from './theme';
import { number, timing } from './words';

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
      <Attention session={session} />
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
  const page = useRead('top-queues');
  const aside = (
    <>
      <Counted at={page.data?.countedAt} /> <a href={link('queues')}>All queues</a>
    </>
  );
  return (
    <Card title="Queues" aside={aside}>
      <Loaded from={page}>
        {({ rows, total }) => (
          <>
            <QueueTable rows={rows} />
            {total > rows.length && (
              <p class="note cut">
                {rows.length} of {number(total)} queues, those in trouble first.
              </p>
            )}
          </>
        )}
      </Loaded>
    </Card>
  );
}

function NextRuns(): VNode {
  return (
    <Card title="Next runs" aside={<a href={link('schedules')}>All schedules</a>}>
      <Loaded from={useRead('schedules', { status: 'active' })}>
        {({ rows, isAllPaused }) =>
          rows.length === 0 ? (
            <Empty title="Nothing is scheduled">Active schedules appear here, soonest first.</Empty>
          ) : (
            <>
              <Table
                rows={rows.slice(0, ROWS)}
                keyOf={({ key }) => key}
                columns={[
                  { name: 'Schedule', kind: 'main', cell: (row) => <ScheduleName row={row} below={timing(row)} /> },
                  {
                    name: 'Due',
                    kind: 'number',
                    cell: (row) => (isAllPaused ? 'all paused' : <Time at={row.nextRunAt} />),
                  },
                ]}
              />
              {rows.length > ROWS && <p class="note cut">The soonest {ROWS}. There are more.</p>}
            </>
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
            <>
              <Table
                rows={rows.slice(0, ROWS)}
                keyOf={({ id }) => id}
                columns={[
                  { name: 'Job', kind: 'main', cell: (row) => <JobName row={row} /> },
                  { name: 'Ended', kind: 'number', cell: ({ finishedAt, runAt }) => <Time at={finishedAt ?? runAt} /> },
                ]}
              />
              {rows.length > ROWS && <p class="note cut">The {ROWS} that died last. There are more.</p>}
            </>
          )
        }
      </Loaded>
    </Card>
  );
}
