import { findProblems, problemLines } from '../attention';
import { describeChannel, measureChannel } from '../channel-figures';
import type { Command } from '../command';
import { columns } from '../table';
import { round, time } from '../text';
import { listQueues, queueLines } from './queues';

export const stats: Command = {
  name: 'stats',
  summary: 'Print what needs attention, and figures of the channel, the schedules and the queues',
  examples: ['--db shop', '--json'],

  async run({ terminal, open }) {
    const application = await open();
    const { target, scheduler } = application;
    const [channel, queues, active, paused, failed, [next], allPaused, problems] = await Promise.all([
      measureChannel(target),
      listQueues(application.queues),
      scheduler.count({ status: 'active' }),
      scheduler.count({ status: 'paused' }),
      scheduler.count({ status: 'failed' }),
      scheduler.list({ status: 'active', limit: 1 }),
      target.isSchedulerPaused(),
      findProblems(target),
    ]);
    const schedules = { active, paused, failed, allPaused, nextRunAt: next?.nextRunAt ?? null };
    const outlook = allPaused ? ' All are paused.' : next ? ` The next is due at ${time(next.nextRunAt)}.` : '';
    await terminal.show({ database: target.db.databaseName, problems, channel, schedules, queues }, () => [
      ...problemLines(problems),
      '',
      ...columns([
        ['Channel', `${target.db.databaseName}.${channel.name}, ${channel.transport}. ${describeChannel(channel)}`],
        ['Schedules', `${round(active)} active, ${round(paused)} paused, ${round(failed)} failed.${outlook}`],
      ]),
      '',
      ...queueLines(queues),
    ]);
  },
};
