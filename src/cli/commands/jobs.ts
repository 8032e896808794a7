import { describe } from '../../base/checks';
import { type Wait, waitsOf } from '../../operations/job-waits';
import type { JobFilter, JobRecord } from '../../queues/types';
import type { WorkQueues } from '../../queues/work-queues';
import type { Application } from '../application';
import type { Command, Context } from '../command';
import { Failure, UsageError } from '../errors';
import { ANY_STATE, filterOf, FILTERS } from '../job-filters';
import { jobDetails, jobTable, stateOf, waitText } from '../job-lines';
import { LIMIT, limitOf, readOneMore, showPage } from '../paging';
import { count } from '../text';

const AN_ID = '6769a1c2f04d5b3e8c7a9d10';
const STALLED = 'The worker of a stalled job has died or hangs. Any worker of its queue takes it over.';

const list: Command = {
  name: 'jobs list',
  summary: 'List jobs, oldest first. Failed or cancelled ones alone come latest first',
  options: {
    ...FILTERS,
    state: ANY_STATE,
    limit: LIMIT,
    after: { value: 'ID', help: 'The last id of the page before' },
  },
  examples: ['--queue mail --state failed', '--tid order-42 --json'],

  async run(context) {
    const { options, terminal } = context;
    const limit = limitOf(context);
    const filter = filterOf(options);
    const application = await context.open();
    const { pubsub, queues } = application;
    const page = await pageOf(context, application, filter);
    const found = await readOneMore(limit, (most) =>
      queues.find({ ...filter, ...page, brief: !terminal.wantsJson, limit: most }),
    );
    const shown = found.slice(0, limit);
    const waits = await waitsOf(pubsub, shown);
    const none = Object.keys(filter).length > 0 || options.has('after') ? 'No job matches.' : 'No jobs.';
    await showPage(context, { found: found.map((job) => withWait(job, waits)), limit, idOf: ({ id }) => id }, (jobs) =>
      jobs.length === 0 ? [none] : jobTable(jobs, waits),
    );
    if (shown.some(({ stalled }) => stalled)) terminal.note(STALLED);
    if (options.text('state') === 'dead' && shown.some(({ cancelled }) => cancelled))
      terminal.note('Cancelled jobs are dead too. --state failed leaves them out.');
  },
};

async function pageOf(
  { options, terminal }: Context,
  { target, queues }: Application,
  filter: JobFilter,
): Promise<JobFilter> {
  if (filter.cancelled === undefined || !(await target.find('jobs'))) return options.pick('after');
  // The library would build this index, and looking must change nothing.
  if (!(await target.beside('jobs').indexExists('dead'))) {
    terminal.note('These come oldest first, until the application has called queues.stats() once.');
    return options.pick('after');
  }
  const last = options.has('after') ? await get(queues, options.text('after')!) : undefined;
  if (last && !last.finishedAt)
    throw new Failure(`The job that --after names is ${stateOf(last)} now.`, 'Start again from the first page.');
  return { lastEndedFirst: true, ...(last && { endedBefore: last }) };
}

function withWait(job: JobRecord, waits: Map<string, Wait>): JobRecord & { wait?: Wait } {
  return { ...job, wait: waits.get(job.id) };
}

const show: Command = {
  name: 'jobs show',
  args: ['ID'],
  summary: 'Print a job with its payload, its result, its failures and what it waits for',
  examples: [AN_ID],

  async run({ args, terminal, open }) {
    const { pubsub, queues } = await open();
    const job = await get(queues, args[0]!);
    const waits = await waitsOf(pubsub, [job]);
    await terminal.show(withWait(job, waits), () => jobDetails(job, waits.get(job.id)));
    if (job.stalled) terminal.note(STALLED);
  },
};

const runNow: Command = {
  name: 'jobs run',
  args: ['ID'],
  summary: 'Make a job due now that is delayed, or waits for a retry',
  examples: [AN_ID],

  async run({ args, terminal, open }) {
    const id = args[0]!;
    const { pubsub, queues, target } = await open();
    // A new time would put a job that is due already behind all the others.
    const { state, runAt } = await get(queues, id);
    const isEarly = state === 'waiting' && runAt > (await target.now());
    const moved = isEarly && (await queues.reschedule({ id }, { delayMs: 0 })) > 0;
    const job = await get(queues, id);
    if (!moved && job.state !== 'waiting')
      throw new Failure(
        `The job is ${stateOf(job)}.`,
        'Only a waiting job can be run now. For a dead one, use "jobs retry".',
      );
    const wait = (await waitsOf(pubsub, [job])).get(id);
    const queuePaused = await target.isQueuePaused(job.queue);
    await terminal.show({ id, moved, wait, queuePaused }, () => [
      moved ? 'The job is due now.' : 'The job was due already.',
      ...(wait ? [waitText(wait)] : []),
      ...(queuePaused ? [`It does not start while the queue ${describe(job.queue)} is paused.`] : []),
    ]);
  },
};

const CHANGES = {
  retry: {
    done: 'retried',
    only: 'Only a dead job can be retried.',
    needs: 'an ID, a filter such as --queue, or --all',
  },
  cancel: {
    done: 'cancelled',
    only: 'Only a waiting or running job can be cancelled.',
    needs: 'an ID, or a filter such as --queue',
  },
  remove: { done: 'removed', only: 'Try again.', needs: 'an ID, or a filter such as --state cancelled' },
} as const;

async function change({ args: [id], options, terminal, open }: Context, verb: keyof typeof CHANGES): Promise<void> {
  const { done, only, needs } = CHANGES[verb];
  const filter = filterOf(options);
  const ways = [id !== undefined, Object.keys(filter).length > 0, options.has('all')];
  if (ways.filter(Boolean).length !== 1) throw new UsageError(`Say which jobs to ${verb}, in one way: ${needs}.`);
  const { queues } = await open();
  const changed = await queues[verb](id === undefined ? filter : { id });
  if (id !== undefined && changed === 0) throw new Failure(`The job is ${stateOf(await get(queues, id))}.`, only);
  await terminal.show({ [done]: changed }, () => [`${count(changed, 'job')} ${done}.`]);
}

async function get(queues: WorkQueues, id: string): Promise<JobRecord> {
  const [job] = await queues.find({ id });
  if (job) return job;
  throw new Failure(`There is no job ${describe(id)}.`, 'A done job is removed after retentionMs. See "jobs list".');
}

export const jobs: Command[] = [
  list,
  show,
  runNow,
  {
    name: 'jobs retry',
    args: ['[ID]'],
    summary: 'Make dead jobs due again. A cancelled one needs its ID',
    options: { ...FILTERS, all: { help: 'Every dead job' } },
    examples: [AN_ID, '--queue mail'],
    run: (context) => change(context, 'retry'),
  },
  {
    name: 'jobs cancel',
    args: ['[ID]'],
    summary: 'Cancel waiting and running jobs',
    options: { ...FILTERS, state: { value: 'STATE', help: 'Only jobs that are waiting, or running' } },
    examples: ['--queue mail --state waiting', AN_ID],
    run: (context) => change(context, 'cancel'),
  },
  {
    name: 'jobs remove',
    args: ['[ID]'],
    summary: 'Delete jobs, in any state unless you name one',
    options: { ...FILTERS, state: ANY_STATE },
    examples: ['--queue mail --state cancelled', AN_ID],
    run: (context) => change(context, 'remove'),
  },
];
