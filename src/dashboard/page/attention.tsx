import type { VNode } from 'preact';
import type { Problem, Session } from '../replies';
import { useRead } from './api';
import { Card, isOld, Loaded, Time } from './parts';
import { link } from './place';

/** The first thing on the overview: what is wrong, or that nothing is. */
export function Attention({ session: { hasQueues, hasScheduler } }: { session: Session }): VNode {
  const reading = useRead('attention');
  const { checkedAt, problems } = reading.data ?? {};
  const title = problems?.length ? 'Needs attention' : 'Status';
  const checked = checkedAt !== undefined && isOld(checkedAt) && (
    <>
      Checked <Time at={checkedAt} />
    </>
  );
  const findings = [
    hasQueues && 'No job is overdue, stalled, blocking its group or dead.',
    hasScheduler && 'No schedule is overdue or has failed.',
  ].filter(Boolean);
  return (
    <Card title={title} aside={checked}>
      <Loaded from={reading}>
        {({ problems }) =>
          problems.length > 0 ? (
            <ProblemList problems={problems} />
          ) : (
            <p class="problem green">
              <span>
                <strong>All is well.</strong> {findings.join(' ') || 'The database answers.'}
              </span>
            </p>
          )
        }
      </Loaded>
    </Card>
  );
}

/** Those of one queue, for its own page. */
export function QueueProblems({ queue }: { queue: string }): VNode | null {
  const problems = useRead('attention').data?.problems.filter(
    ({ about }) => about && 'queue' in about && about.queue === queue,
  );
  if (!problems?.length) return null;
  return (
    <Card title="Needs attention">
      <ProblemList
        problems={problems.map((each) => (each.about?.kind === 'queue' ? { ...each, about: undefined } : each))}
      />
    </Card>
  );
}

function ProblemList({ problems }: { problems: Problem[] }): VNode {
  return (
    <ol>
      {problems.map(({ level, message, fix, about }) => {
        const [label, href] = about ? linkTo(about) : [];
        return (
          <li class={`problem ${level === 'fault' ? 'red' : 'amber'}`}>
            <span>
              <span class="unseen">{level}: </span>
              {message}
              <small>{fix}</small>
            </span>
            {href && <a href={href}>{label}</a>}
          </li>
        );
      })}
    </ol>
  );
}

function linkTo(about: NonNullable<Problem['about']>): [label: string, href: string] {
  switch (about.kind) {
    case 'queue':
      return ['See the queue', link('jobs', { queue: about.queue })];
    case 'job':
      return ['See the job', link('job', { id: about.id })];
    case 'schedule':
      return ['See the schedule', link('schedule', { key: about.key })];
    case 'dead-jobs':
      return ['See the dead jobs', link('jobs', { state: 'dead' })];
    case 'failed-schedules':
      return ['See the failed schedules', link('schedules', { status: 'failed' })];
    default:
      return [`See the ${about.kind}`, link(about.kind)];
  }
}
