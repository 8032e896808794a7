import type { VNode } from 'preact';
import type { JobDetail } from '../replies';
import { useRead } from './api';
import { JobActions, JobBadge } from './jobs';
import { Card, Code, Facts, Heading, Loaded, Time } from './parts';
import { link, type Place } from './place';

export function Job({ place }: { place: Place }): VNode {
  const reading = useRead('job', { id: place.query.id });
  const { data } = reading;
  return (
    <>
      <Heading title={data?.topic ?? 'Job'} above={<a href={link('jobs')}>Jobs</a>}>
        {data && <JobActions row={data} />}
      </Heading>
      <Loaded from={reading}>
        {(job) => (
          <div class="detail">
            <Card title="Job">
              <About job={job} />
            </Card>
            <div>
              {job.progress && (
                <Card title="Progress">
                  {job.percent !== undefined && (
                    <progress aria-label="Progress" value={job.percent} max={job.percent < 1 ? 1 : 100} />
                  )}
                  <Code {...job.progress} />
                </Card>
              )}
              <Card title="Payload">
                <Code {...job.payload} />
              </Card>
              {job.result && (
                <Card title="Result">
                  <Code {...job.result} />
                </Card>
              )}
              {job.failures.length > 0 && <Failures job={job} />}
            </div>
          </div>
        )}
      </Loaded>
    </>
  );
}

function About({ job }: { job: JobDetail }): VNode {
  const time = (at: number | undefined): VNode | undefined => (at === undefined ? undefined : <Time at={at} />);
  return (
    <Facts
      of={{
        State: <JobBadge row={job} />,
        Error: job.error && <span class="bad">{job.error}</span>,
        Id: <span class="mono">{job.id}</span>,
        Queue: <a href={link('jobs', { queue: job.queue })}>{job.queue}</a>,
        Attempts: job.attempts,
        Created: time(job.createdAt),
        Due: time(job.runAt),
        Started: time(job.startedAt),
        Ended: time(job.finishedAt),
        Group: job.group,
        Priority: job.priority,
        Key: job.key,
        'Only for': job.to,
        tid: job.tid && <a href={link('jobs', { search: job.tid })}>{job.tid}</a>,
        Parent: job.parentId && <a href={link('job', { id: job.parentId })}>{job.parentId}</a>,
      }}
    />
  );
}

function Failures({ job }: { job: JobDetail }): VNode {
  return (
    <Card title="Failures" aside="Newest first">
      {job.failures.toReversed().map(({ attempt, at, message, stack }, index) => (
        <details key={at} open={index === 0}>
          <summary>
            <span class="muted">
              Attempt {attempt}, <Time at={at} />
            </span>
            <span class="bad line">{message}</span>
          </summary>
          <Code text={stack ?? message} isCut={false} />
        </details>
      ))}
    </Card>
  );
}
