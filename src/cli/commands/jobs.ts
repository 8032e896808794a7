import { describe } from '../../base/checks';
import type { JobRecord } from '../../queues/types';
import type { WorkQueues } from '../../queues/work-queues';
import type { Command, Context } from '../command';
import { Failure, UsageError } from '../errors';
import type { OptionSpec } from '../options';
import { LIMIT, limitOf, readOneMore, showPage } from '../paging';
import { columns, table } from '../table';
import { count, shorten, time, toJson } from '../text';

const FILTERS: Record<string, OptionSpec> = {
  queue: { value: 'NAME', help: 'Only jobs of this queue' },
  topic: { value: 'TOPIC', help: 'Only jobs of this topic' },
  group: { value: 'NAME', help: 'Only jobs of this group' },
  tid: { value: 'ID', help: 'Only jobs with this tid' },
};
const FILTER_NAMES = [...Object.keys(FILTERS), 'state'];

const list: Command = {
  name: 'jobs list',
  summary: 'List jobs, oldest first',
  options: {
    ...FILTERS,
    state: { value: 'STATE', help: 'Only jobs that are waiting, running, done or dead' },
    limit: LIMIT,
    after: { value: 'ID', help: 'The last id of the page before' },
  },
  examples: ['--queue mail --state dead', '--tid order-42 --json'],

  async run(context) {
    const limit = limitOf(context);
    const { queues } = await context.open();
    const filter = context.options.pick(...FILTER_NAMES, 'after');
    const found = await readOneMore(limit, (most) =>
      queues.find({ ...filter, brief: !context.terminal.wantsJson, limit: most }),
    );
    await showPage(context, { found, limit, idOf: ({ id }) => id }, (jobs) =>
      jobs.length === 0
        ? ['No jobs.']
        : table(jobs, {
            id: ({ id }) => id,
            queue: ({ queue }) => queue,
            topic: ({ topic }) => topic,
            group: ({ group }) => group,
            state: stateOf,
            attempts: ({ attempts }) => attempts,
            due: ({ runAt }) => time(runAt),
            error: ({ error }) => error && shorten(error, 80),
          }),
    );
  },
};

const show: Command = {
  name: 'jobs show',
  args: ['ID'],
  summary: 'Print a job with its payload, its result and its failures',
  examples: ['6769a1c2f04d5b3e8c7a9d10'],

  async run({ args, terminal, open }) {
    const job = await get((await open()).queues, args[0]!);
    await terminal.show(job, () => linesOf(job));
  },
};

const VALUES = { payload: 'Payload', progress: 'Progress', result: 'Result' };

function linesOf(job: JobRecord): string[] {
  const { failures = [] } = job;
  const fields: Record<string, unknown> = { ...job, state: stateOf(job) };
  const facts = Object.entries(fields).filter(
    ([name]) => !(name in VALUES || ['failures', 'cancelled'].includes(name)),
  );
  const block = (title: string, text: string): string[] => ['', title, ...text.split('\n').map((line) => `  ${line}`)];
  return [
    ...columns(facts.map(([name, value]) => [name, value instanceof Date ? value.toISOString() : String(value)])),
    ...Object.entries(VALUES).flatMap(([name, title]) =>
      name in job ? block(`${title}:`, toJson(fields[name], 2)) : [],
    ),
    ...failures.flatMap(({ attempt, at, message, stack = '' }) =>
      block(
        `Attempt ${attempt} failed at ${time(at)}:`,
        stack.includes(message) ? stack : `${message}\n${stack}`.trim(),
      ),
    ),
  ];
}

function stateOf({ state, cancelled }: JobRecord): string {
  return cancelled ? `${state} (cancelled)` : state;
}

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
} as const;

async function change({ args: [id], options, terminal, open }: Context, verb: keyof typeof CHANGES): Promise<void> {
  const { done, only, needs } = CHANGES[verb];
  const filter = options.pick(...FILTER_NAMES);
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
  {
    name: 'jobs retry',
    args: ['[ID]'],
    summary: 'Make dead jobs due again. A cancelled one needs its ID',
    options: { ...FILTERS, all: { help: 'Every dead job' } },
    examples: ['6769a1c2f04d5b3e8c7a9d10', '--queue mail'],
    run: (context) => change(context, 'retry'),
  },
  {
    name: 'jobs cancel',
    args: ['[ID]'],
    summary: 'Cancel waiting and running jobs',
    options: { ...FILTERS, state: { value: 'STATE', help: 'Only jobs that are waiting, or running' } },
    examples: ['--queue mail --state waiting', '6769a1c2f04d5b3e8c7a9d10'],
    run: (context) => change(context, 'cancel'),
  },
];
