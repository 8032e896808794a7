import type { VNode } from 'preact';
import type { JobDetail } from '../replies';
import { useRead } from './api';
import { JobActions, JobBadge, JobLinks, Wait } from './jobs';
import { Card, Code, DateTime, Facts, Heading, Loaded, Time } from './parts';
import { link, type Place } from './place';

const MAX_LINKS = 20;

export function Job({ place }: { place: Place }): VNode {
  const reading = useRead('job', { id: place.query.id });
  const { data } = reading;
  return (
    <>
      <Heading title={data?.topic ?? 'Job'} above={<a href={link('jobs')}>Jobs</a>}>
        {data && <JobActions row={data} />}
      </Heading>
      {data?.stalled && (
        <p class="banner">
          Its worker has died or hangs: the lease has run out. The next worker of this queue takes the job over.
        </p>
      )}
      <Loaded from={reading}>
        {(job) => (
          <div class="detail">
            <Card title="Job">
              <About job={job} />
            </Card>
            <div>
              {job.progress && (
                <Card title="Progress">
                  {job.fraction !== undefined && (
                    <progress aria-label="Progress" value={job.fraction * 100} max={100} />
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
  const time = (at: number | undefined): VNode | undefined => (at === undefined ? undefined : <DateTime at={at} />);
  return (
    <Facts
      of={{
        State: <JobBadge row={job} />,
        Waiting: job.wait && <Wait {...job.wait} most={MAX_LINKS} />,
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
        'Depends on': job.dependsOn.length > 0 ? <JobLinks ids={job.dependsOn} most={MAX_LINKS} /> : undefined,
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
    <Card
      title="Failures"
      aside={job.failures[0]!.attempt > 1 ? `Newest first. The last ${job.failures.length} are kept` : 'Newest first'}
    >
      {job.failures.toReversed().map(({ attempt, at, message, code, stack, causes }, index) => (
        <details key={at} open={index === 0}>
          <summary>
            <span class="muted">
              Attempt {attempt}, <Time at={at} />
            </span>
            <span class="bad line">
              {message}
              {code && ` (${code})`}
            </span>
          </summary>
          {causes.map((cause) => (
            <p class="cause">
              Caused by: <span class="bad">{cause}</span>
            </p>
          ))}
          <Code text={stack ?? message} isCut={false} />
        </details>
      ))}
    </Card>
  );
}
