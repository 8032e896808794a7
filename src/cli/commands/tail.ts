import type { Message } from '../../bus/types';
import type { Command } from '../command';
import { count, toJson } from '../text';

export const tail: Command = {
  name: 'tail',
  args: ['[GLOB]'],
  summary: 'Print messages as they are published',
  options: {
    after: { value: 'CURSOR', help: 'Begin with the stored messages after this cursor, or with all for "earliest"' },
    limit: { value: 'N', help: 'End after so many messages' },
    name: { value: 'NAME', help: 'Also print what is sent to the instance of this name' },
  },
  examples: ["'orders.*'", '--after earliest --limit 20', '--json | jq .payload'],

  async run({ args: [glob = '*'], options, terminal, open, interruption }) {
    let left = options.integer('limit', 1) ?? Infinity;
    const { pubsub } = await open();
    const messages = pubsub.messages(glob, {
      ...{ after: options.text('after'), signal: interruption() },
      pattern: true,
      overflow: 'drop-oldest',
      onGap: 'continue',
    });
    pubsub.on('status', (status) => {
      if (status === 'reconnecting') terminal.note('The connection is lost. Trying again.');
      if (status === 'ready') terminal.note('Connected again.');
    });
    // The iterator reports a failure. A replay is not ready until it has been read.
    pubsub.ready().then(
      () => terminal.note(`Listening to ${JSON.stringify(glob)}. Ctrl-C ends it.`),
      () => {},
    );

    let reported = 0;
    for await (const message of messages) {
      const { dropped } = pubsub.stats();
      if (dropped > reported) terminal.note(`Skipped ${count(dropped - reported, 'message')}: the output is too slow.`);
      reported = dropped;
      await terminal.print([terminal.wantsJson ? toJson(message) : lineOf(message)]);
      if (--left === 0) break;
    }
  },
};

function lineOf({ publishedAt, topic, payload, sentBy, schedule }: Message): string {
  const origin = schedule ? `  (schedule ${schedule.key})` : sentBy === undefined ? '' : `  (from ${sentBy})`;
  return `${publishedAt.toISOString()}  ${topic}  ${toJson(payload)}${origin}`;
}
