import { describe } from '../../base/checks';
import type { Command } from '../command';
import { Failure } from '../errors';
import { table } from '../table';
import { some } from '../text';

const list: Command = {
  name: 'bindings list',
  summary: 'List which queues get the jobs of which topics',
  options: {
    queue: { value: 'NAME', help: 'Only those of this queue' },
    topic: { value: 'TOPIC', help: 'Only those of exactly this topic or pattern' },
  },
  examples: ['', '--queue mail --json'],

  async run({ options, terminal, open }) {
    const filter = options.pick('queue', 'topic');
    const all = await (await open()).queues.bindings(filter);
    await terminal.show(all, () =>
      all.length === 0
        ? [Object.keys(filter).length > 0 ? 'No binding matches.' : 'No bindings.']
        : table(all, {
            queue: ({ queue }) => queue,
            topic: ({ topic }) => topic,
            kind: ({ pattern }) => (pattern ? 'pattern' : 'topic'),
          }),
    );
  },
};

const remove: Command = {
  name: 'bindings remove',
  args: ['QUEUE', 'TOPIC'],
  summary: 'Stop making jobs of a topic in a queue. The queue keeps its jobs',
  examples: ['mail mail.send', "audit 'orders.*'"],

  async run({ args, terminal, open }) {
    const [queue, topic] = args as [string, string];
    const { queues } = await open();
    const topics = (await queues.bindings({ queue })).map((binding) => binding.topic);
    // Even for a binding that does not exist, unbind() drops the limits of a queue that is unused.
    if (!topics.includes(topic) || !(await queues.unbind(queue, topic))) {
      const others = topics.filter((each) => each !== topic);
      throw new Failure(
        `The queue ${describe(queue)} is not bound to ${describe(topic)}.`,
        others.length > 0 ? `It is bound to ${some(others, 20)}.` : 'See "bindings list".',
      );
    }
    await terminal.show({ queue, topic, removed: true }, () => [
      `The queue ${describe(queue)} is no longer bound to ${describe(topic)}.`,
    ]);
    terminal.note('If the application still calls bind() for it, the binding comes back at its next start.');
  },
};

export const bindings: Command[] = [list, remove];
