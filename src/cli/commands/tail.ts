import { ignore, sleep } from '../../base/async';
import type { Message } from '../../bus/types';
import type { Command } from '../command';
import type { Target } from '../target';
import { count, toJson } from '../text';

const EMPTY_POLL_MS = 250;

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
    const { pubsub, target } = await open();
    const signal = interruption();
    const announce = (): void => terminal.note(`Listening to ${JSON.stringify(glob)}. Ctrl-C ends it.`);
    // A tailable cursor on an empty collection closes at once, and we may not put a marker in.
    const waits = (await target.find())?.options.capped && (await isEmpty(target));
    if (waits) announce();
    while (waits && !signal.aborted && (await isEmpty(target))) await sleep(EMPTY_POLL_MS, signal);

    const after = options.text('after') ?? (waits ? 'earliest' : undefined);
    const messages = pubsub.messages(glob, {
      pattern: true,
      after,
      signal,
      overflow: 'drop-oldest',
      onGap: 'continue',
    });
    pubsub.on('status', (status) => {
      if (status === 'reconnecting') terminal.note('The connection is lost. Trying again.');
      if (status === 'ready') terminal.note('Connected again.');
    });
    // The iterator reports a failure.
    if (!waits) pubsub.ready().then(announce, ignore);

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

async function isEmpty({ db, channel }: Target): Promise<boolean> {
  return (await db.collection(channel).findOne({}, { projection: { _id: 1 }, sort: { $natural: -1 } })) === null;
}
