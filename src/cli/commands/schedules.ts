import { describe } from '../../base/checks';
import { describeCron } from '../../operations/cron-words';
import { nextRuns } from '../../operations/next-runs';
import { changeSchedule, type ScheduleAction } from '../../operations/schedule-outcomes';
import type { Scheduler } from '../../scheduler/scheduler';
import type { Schedule } from '../../scheduler/types';
import type { Command, Context } from '../command';
import { block, facts } from '../details';
import { Failure, UsageError } from '../errors';
import { LIMIT, limitOf, readOneMore, showPage } from '../paging';
import { table } from '../table';
import { count, exactDuration, shorten, time, toJson } from '../text';

const ALL_PAUSED = 'All schedules are paused. "schedules resume --all" ends that.';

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
    const isNarrowed = ['topic', 'status', 'after'].some((name) => options.has(name));
    await showPage(context, { found, limit, idOf: ({ key }) => key }, (rows) =>
      rows.length > 0 ? linesOf(rows) : [isNarrowed ? 'No schedule matches.' : 'No schedules.'],
    );
    if (await target.isSchedulerPaused()) terminal.note(ALL_PAUSED);
  },
};

function linesOf(schedules: Schedule[]): string[] {
  return table(schedules, {
    key: ({ key }) => key,
    topic: ({ topic }) => topic,
    for: ({ deliverTo }) => deliverTo,
    when: timingOf,
    status: ({ status }) => status,
    'next run': ({ nextRunAt }) => time(nextRunAt),
    'last run': ({ lastRunAt }) => time(lastRunAt),
    runs: ({ runCount }) => runCount,
    error: ({ error }) => error && shorten(error, 200),
  });
}

function timingOf({ cron, timezone, everyMs }: Schedule): string {
  return cron ? `${cron} (${timezone})` : everyMs ? `every ${exactDuration(everyMs)}` : 'once';
}

const show: Command = {
  name: 'schedules show',
  args: ['KEY'],
  summary: 'Print a schedule with its payload and its next runs',
  examples: ['daily-report'],

  async run({ args, terminal, open }) {
    const { target, scheduler } = await open();
    const schedule = await get(scheduler, args[0]!);
    const [now, allPaused] = await Promise.all([target.now(), target.isSchedulerPaused()]);
    const { key, topic, source, cron, timezone, ...rest } = schedule;
    const { words, warnings = [] } = cron ? describeCron(cron, timezone, key) : {};
    const runs = nextRuns(schedule, now.getTime()).map((run) => new Date(run));
    const title = schedule.status === 'active' && !allPaused ? 'Next runs' : 'Next runs, once it is resumed';
    await terminal.show({ ...schedule, words, warnings, nextRuns: runs, allPaused }, () => [
      ...facts({ key, topic, when: timingOf(schedule), 'in words': words, ...rest, payload: undefined }),
      ...block(title, runs.map(time).join('\n')),
      ...block('Payload', toJson(schedule.payload, 2)),
      ...(source ? block('Source', toJson(source, 2)) : []),
    ]);
    for (const warning of warnings) terminal.note(`Warning: ${warning}`);
    if (allPaused) terminal.note(ALL_PAUSED);
  },
};

const DONE = { pause: 'paused', resume: 'resumed', trigger: 'triggered', cancel: 'cancelled' } as const;

async function change({ args, terminal, open }: Context, action: ScheduleAction): Promise<void> {
  const key = args[0]!;
  const { pubsub, scheduler } = await open();
  const { kind, message } = await changeSchedule({ pubsub, scheduler }, action, key);
  if (kind === 'missing') throw noSchedule(key);
  if (kind === 'refused') throw new Failure(`${describe(key)}: ${message}`, 'See "schedules show".');
  await terminal.show({ key, [DONE[action]]: true, ...(kind === 'caveat' && { caveat: message }) }, () => [
    `${describe(key)}: ${message}`,
  ]);
}

async function changeOneOrAll(context: Context, verb: 'pause' | 'resume'): Promise<void> {
  const { args, options, terminal } = context;
  if (options.has('all') === args.length > 0) throw new UsageError('Pass either a KEY or --all.');
  if (args.length > 0) return change(context, verb);
  const { scheduler, target } = await context.open();
  if (!(await target.find('schedules')))
    throw new Failure('This application has no scheduler.', 'Check --db and --channel.');
  const isChange = (await target.isSchedulerPaused()) !== (verb === 'pause');
  await scheduler[`${verb}All`]();
  const unchanged = verb === 'pause' ? 'The scheduler was paused already.' : 'The scheduler was not paused.';
  await terminal.show({ all: true, [DONE[verb]]: true }, () => [
    isChange ? `The scheduler is ${DONE[verb]}, in every process.` : unchanged,
  ]);
  const paused = verb === 'resume' ? await scheduler.count({ status: 'paused' }) : 0;
  if (paused > 0) terminal.note(`Still paused, one by one: ${count(paused, 'schedule')}.`);
}

async function get(scheduler: Scheduler, key: string): Promise<Schedule> {
  const schedule = await scheduler.get(key);
  if (schedule) return schedule;
  throw noSchedule(key);
}

function noSchedule(key: string): Failure {
  return new Failure(
    `There is no schedule ${describe(key)}.`,
    'One that has finished is removed. See "schedules list".',
  );
}

export const schedules: Command[] = [
  list,
  show,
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
