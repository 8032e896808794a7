import { checkChoice, describe, optional } from '../base/checks';
import { type Wait, waitsOf } from '../operations/job-waits';
import type { AnyPubSub } from '../operations/storage';
import type { FailedAttempt, JobRecord } from '../queues/types';
import type { WorkQueues } from '../queues/work-queues';
import { Refusal } from './http';
import { JobSearch } from './job-search';
import { type Failure, JOB_TABS, type JobDetail, type JobPage, type JobRow, type Pulse, type Written } from './replies';
import type { ServerTime } from './server-time';
import type { SharedReads } from './shared-reads';
import { DETAIL_LENGTH, shorten, show } from './show';

const MAX_DEPENDENCIES = 100;

/** What the pages show of jobs. */
export class JobViews {
  readonly #search: JobSearch;

  constructor(
    private readonly pubsub: AnyPubSub,
    private readonly queues: WorkQueues,
    private readonly figures: SharedReads,
    private readonly time: ServerTime,
  ) {
    this.#search = new JobSearch(queues, () => figures.peek('queues'));
  }

  async pulse(limit: number): Promise<Pick<Pulse, 'dueJobs' | 'deadJobs'>> {
    const countDead = async (): Promise<number> =>
      (await this.queues.find({ state: 'dead', cancelled: false, endedWithinMs: 60_000, brief: true, limit })).length;
    const [due, deadJobs] = await Promise.all([
      this.queues.find({ due: true, brief: true, limit }),
      // Where its index is missing and may not be built, it is slow, and so is repeated seldom.
      this.figures.get('dead', countDead, { mayBeOld: true }),
    ]);
    return { dueJobs: due.length, deadJobs };
  }

  async page(given: Partial<Record<'queue' | 'state' | 'search' | 'after', string>>): Promise<JobPage> {
    const { queue, search, after } = given;
    const tab = optional((name, value) => checkChoice(name, value, JOB_TABS), 'state', given.state);
    const { jobs, elsewhere, ...rest } = await this.#search.find({ queue, tab, search, after });
    const waits = await waitsOf(this.pubsub, jobs);
    const rows = jobs.map((job) => toRow(job, waits.get(job.id)));
    return { rows, ...rest, ...(elsewhere && { elsewhere: toRow(elsewhere) }) };
  }

  async detail(id: string): Promise<JobDetail> {
    const [job] = await this.queues.find({ id });
    if (!job)
      throw new Refusal(404, `There is no job ${describe(id)}. It was removed, or it was done and has expired.`);
    const { key, tid, to, parentId, group, priority, dependsOn = [], failures = [] } = job;
    const progress: unknown = job.progress;
    return {
      ...toRow(job, (await waitsOf(this.pubsub, [job])).get(id)),
      ...{ key, tid, to, parentId, group, priority, error: job.error, startedAt: job.startedAt?.getTime() },
      dependsOn: dependsOn.slice(0, MAX_DEPENDENCIES),
      payload: show(job.payload, DETAIL_LENGTH),
      result: job.result == null ? undefined : show(job.result, DETAIL_LENGTH),
      progress: progress === undefined ? undefined : show(progress, DETAIL_LENGTH),
      fraction: fractionOf(progress),
      failures: failures.map(toFailure),
    };
  }

  async runNow(id: string): Promise<Written> {
    const { queues } = this;
    const read = async (): Promise<JobRecord | undefined> => (await queues.find({ id, brief: true }))[0];
    const before = await read();
    // A job that is due already would only lose its place.
    const isDelayed = before?.state === 'waiting' && before.runAt.getTime() > this.time.now();
    const changed = isDelayed ? await queues.reschedule({ id }, { delayMs: 0 }) : 0;
    const after = await read();
    if (changed === 0) {
      const state =
        after?.state === 'waiting' ? 'due already' : after?.cancelled ? 'cancelled' : (after?.state ?? 'gone');
      return { changed, outcome: { message: `Nothing was changed: the job is ${state}.`, isAsMeant: false } };
    }
    const wait = after && (await waitsOf(this.pubsub, [after])).get(id);
    const isHeld = wait !== undefined && wait.jobs.length > 0;
    const message = isHeld ? `The job is due now, but cannot start yet. ${wait.reason}` : 'The job is due now.';
    return { changed, outcome: { message, isAsMeant: !isHeld } };
  }
}

/** 1 is the whole, as the end of a fraction. It is far more often that than one percent. */
function fractionOf(progress: unknown): number | undefined {
  if (typeof progress !== 'number' || !(progress >= 0 && progress <= 100)) return undefined;
  return progress <= 1 ? progress : progress / 100;
}

function toFailure({ attempt, at, message, stack, code, cause }: FailedAttempt): Failure {
  const causes: string[] = [];
  for (let each = cause; each; each = each.cause)
    causes.push(
      each.code === undefined || each.message.includes(`${each.code}`)
        ? each.message
        : `${each.message} (${each.code})`,
    );
  return { attempt, at: Number(at), message, stack, code: code?.toString(), causes };
}

function toRow({ id, queue, topic, state, attempts, ...job }: JobRecord, wait?: Wait): JobRow {
  return {
    ...{ id, queue, topic, state, attempts, wait, error: shorten(job.error, 200) },
    ...{ cancelled: job.cancelled ?? false, stalled: job.stalled ?? false },
    ...{ createdAt: Number(job.createdAt ?? 0), runAt: job.runAt.getTime(), finishedAt: job.finishedAt?.getTime() },
  };
}
