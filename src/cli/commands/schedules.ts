import { describe } from '../../base/checks';
import type { Scheduler } from '../../scheduler/scheduler';
import type { Schedule } from '../../scheduler/types';
import type { Command, Context } from '../command';
import { Failure, UsageError } from '../errors';
import { LIMIT, limitOf, readOneMore, showPage } from '../paging';
import { table } from '../table';
import { exactDuration, shorten, time } from '../text';

const list: Command = {
  name: 'schedules list',
  summary: 'List schedules, soonest first',
  options: {
    topic: { value: 'TOPIC', help: 'Only those of this topic' },
    status: { value: 'STATUS', help: 'Only those that are active, paused or failed' },
    limit: LIMIT,
    after: { value: 'KEY', help: 'The last key of the page before' },
  },
  examples: ['--status failed', '--topic reminders --json'],

  async run(context) {
    const { options, terminal } = context;
    const limit = limitOf(context);
    const { scheduler, target } = await context.open();
    const after = options.has('after') ? await get(scheduler, options.text('after')!) : undefined;
    const found = await readOneMore(limit, (most) =>
      scheduler.list({ ...options.pick('topic', 'status'), after, limit: most }),
    );
    await showPage(context, { found, limit, idOf: ({ key }) => key }, linesOf);
    if (await target.isSchedulerPaused())
      terminal.note('All schedules are paused. "schedules resume --all" ends that.');
  },
};

function linesOf(schedules: Schedule[]): string[] {
  if (schedules.length === 0) return ['No schedules.'];
  return table(schedules, {
    key: ({ key }) => key,
    topic: ({ topic }) => topic,
    for: ({ deliverTo }) => deliverTo,
    when: ({ cron, timezone, everyMs }) =>
      cron ? `${cron} (${timezone})` : everyMs ? `every ${exactDuration(everyMs)}` : 'once',
    status: ({ status }) => status,
    'next run': ({ nextRunAt }) => time(nextRunAt),
    'last run': ({ lastRunAt }) => time(lastRunAt),
    runs: ({ runCount }) => runCount,
    error: ({ error }) => error && shorten(error, 200),
  });
}

const DONE = { pause: 'paused', resume: 'resumed', trigger: 'triggered', cancel: 'cancelled' } as const;

type Verb = keyof typeof DONE;

async function change({ args, terminal, open }: Context, verb: Verb): Promise<void> {
  const key = args[0]!;
  const { scheduler } = await open();
  if (!(await scheduler[verb](key))) {
    const { status, error = 'Its write has failed, or another process is publishing it.' } = await get(scheduler, key);
    if (verb === 'trigger')
      throw new Failure(`The schedule ${describe(key)} has not run. ${error}`, 'See "schedules list".');
    const problem = `The schedule ${describe(key)} was not ${DONE[verb]}`;
    throw verb === 'pause' && status === 'failed'
      ? new Failure(`${problem}: it has failed.`, 'It does not run until it is resumed.')
      : new Failure(`${problem}: its only run has begun.`, 'It is removed when that is over.');
  }
  await terminal.show({ key, [DONE[verb]]: true }, () => [`The schedule ${describe(key)} is ${DONE[verb]}.`]);
}

async function changeOneOrAll(context: Context, verb: 'pause' | 'resume'): Promise<void> {
  const { args, options, terminal } = context;
  if (options.has('all') === args.length > 0) throw new UsageError('Pass either a KEY or --all.');
  if (args.length > 0) return change(context, verb);
  const { scheduler, target } = await context.open();
  if (!(await target.find('schedules')))
    throw new Failure('This application has no scheduler.', 'Check --db and --channel.');
  await scheduler[`${verb}All`]();
  await terminal.show({ all: true, [DONE[verb]]: true }, () => [`The scheduler is ${DONE[verb]}, in every process.`]);
}

async function get(scheduler: Scheduler, key: string): Promise<Schedule> {
  const schedule = await scheduler.get(key);
  if (schedule) return schedule;
  throw new Failure(
    `There is no schedule ${describe(key)}.`,
    'One that has finished is removed. See "schedules list".',
  );
}

export const schedules: Command[] = [
  list,
  {
    name: 'schedules pause',
    args: ['[KEY]'],
    summary: 'Pause a schedule',
    options: { all: { help: 'Stop every process from firing, as pauseAll() does' } },
    examples: ['daily-report', '--all'],
    run: (context) => changeOneOrAll(context, 'pause'),
  },
  {
    name: 'schedules resume',
    args: ['[KEY]'],
    summary: 'Make a paused or failed schedule active',
    options: { all: { help: 'End "pause --all". Schedules that were paused one by one stay paused' } },
    examples: ['daily-report', '--all'],
    run: (context) => changeOneOrAll(context, 'resume'),
  },
  {
    name: 'schedules trigger',
    args: ['KEY'],
    summary: 'Run a schedule now. A recurring one keeps its next run',
    examples: ['daily-report'],
    run: (context) => change(context, 'trigger'),
  },
  {
    name: 'schedules cancel',
    args: ['KEY'],
    summary: 'Delete a schedule',
    examples: ['reminder:42'],
    run: (context) => change(context, 'cancel'),
  },
];
