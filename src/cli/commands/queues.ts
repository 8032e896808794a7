import { describe } from '../../base/checks';
import type { QueueStats } from '../../queues/types';
import type { WorkQueues } from '../../queues/work-queues';
import type { Command, Context } from '../command';
import { Failure } from '../errors';
import { table } from '../table';
import { duration, exactDuration, round, some } from '../text';

type NamedQueue = QueueStats & { name: string };

export async function listQueues(queues: WorkQueues): Promise<NamedQueue[]> {
  const all = await queues.stats();
  return Object.keys(all)
    .sort()
    .map((name) => ({ name, ...all[name]! }));
}

export function queueLines(queues: NamedQueue[]): string[] {
  if (queues.length === 0) return ['No queues.'];
  // These columns appear only when they have something to say.
  const hasStalled = queues.some(({ stalled }) => stalled > 0);
  const hasCancelled = queues.some(({ cancelled }) => cancelled > 0);
  return table(queues, {
    queue: ({ name }) => name,
    status: ({ paused, stalled }) => (paused ? 'paused' : stalled > 0 ? 'stalled' : 'active'),
    waiting: ({ waiting }) => waiting,
    running: ({ running }) => running,
    stalled: ({ stalled }) => (hasStalled ? stalled : null),
    done: ({ done }) => done,
    dead: ({ dead }) => dead,
    failed: ({ dead, cancelled }) => (hasCancelled ? dead - cancelled : null),
    cancelled: ({ cancelled }) => (hasCancelled ? cancelled : null),
    'oldest due': ({ oldestDueAgeMs }) => (oldestDueAgeMs === null ? null : duration(oldestDueAgeMs)),
    'done/min': ({ jobsPerSecond }) => Math.round(jobsPerSecond * 60),
    'mean run': ({ runMs }) => runMs && duration(runMs.mean),
    concurrency: ({ concurrency }) => concurrency,
    'rate limit': ({ rateLimit }) => rateLimit && `${round(rateLimit.max)} in ${exactDuration(rateLimit.perMs)}`,
  });
}

async function change({ args, terminal, open }: Context, verb: 'pause' | 'resume'): Promise<void> {
  const queue = args[0]!;
  const { queues, target } = await open();
  // The library stores a setting for any name, so a mistyped one would look like a success.
  if ((await queues.bindings({ queue })).length === 0) {
    const names = Object.keys(await queues.stats()).sort();
    const fix = names.length > 0 ? `Use one of ${some(names, 20)}.` : 'This application has none.';
    if (!names.includes(queue)) throw new Failure(`There is no queue ${describe(queue)}.`, fix);
  }
  const isChange = (await target.isQueuePaused(queue)) !== (verb === 'pause');
  await queues[verb](queue);
  const outcome = isChange ? `is ${verb}d` : verb === 'pause' ? 'was paused already' : 'was not paused';
  await terminal.show({ queue, paused: verb === 'pause' }, () => [`The queue ${describe(queue)} ${outcome}.`]);
}

export const queues: Command[] = [
  {
    name: 'queues list',
    summary: 'List queues with their figures and limits',
    examples: ['', '--json'],
    async run({ terminal, open }) {
      const all = await listQueues((await open()).queues);
      await terminal.show(all, () => queueLines(all));
      const stalled = all.filter((queue) => queue.stalled > 0).map(({ name }) => name);
      if (stalled.length > 0)
        terminal.note(
          `Jobs of ${some(stalled)} are stalled: their worker has died or hangs, and no other has taken them over.`,
        );
    },
  },
  {
    name: 'queues pause',
    args: ['NAME'],
    summary: 'Let no process start a job of the queue. Running jobs finish',
    examples: ['mail'],
    run: (context) => change(context, 'pause'),
  },
  {
    name: 'queues resume',
    args: ['NAME'],
    summary: 'Let a paused queue go on',
    examples: ['mail'],
    run: (context) => change(context, 'resume'),
  },
];
