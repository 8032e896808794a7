import { describe } from '../../base/checks';
import { toError } from '../../base/errors';
import { MIB } from '../../base/heap';
import { warnOfInexactNumbers } from '../../base/inexact-numbers';
import type { Command } from '../command';
import { Failure, UsageError } from '../errors';
import { table } from '../table';
import type { Target } from '../target';
import type { Terminal } from '../terminal';

/** Twice the largest payload, since JSON may be longer than BSON. */
const MAX_INPUT_BYTES = 30 * MIB;

export const publish: Command = {
  name: 'publish',
  args: ['TOPIC', '[JSON]'],
  summary: 'Publish a message, or jobs. With - as JSON, read it from the input',
  options: {
    jobs: { help: 'Make a job in each queue that is bound to the topic, and no message' },
    text: { help: 'Send the payload as text, and do not read it as JSON' },
    key: { value: 'KEY', help: 'Add nothing if this key is stored already' },
    to: { value: 'NAME', help: 'Only for the instance of this name' },
  },
  examples: [`news '{"text":"Hello"}'`, `alerts '[urgent] down' --text`, 'mail.send - --jobs < mail.json'],

  async run({ args, options, terminal, open }) {
    const [topic, given] = args as [string, string?];
    if (given === undefined && options.has('text')) throw new UsageError('--text needs the text, after the topic.');
    const input = given === '-' ? await readInput() : (given ?? 'null');
    const payload = options.has('text') ? input : parsePayload(input, terminal);
    const application = await open();
    if (!options.has('jobs')) {
      const key = options.text('key');
      const published = key === undefined || !(await isStored(application.target, key));
      if (published) await application.pubsub.publish(topic, payload, options.pick('key', 'to'));
      return terminal.show({ topic, published }, () => [
        published
          ? `Published on ${describe(topic)}.`
          : `Nothing was published: the channel has a message with the key ${describe(key)}.`,
      ]);
    }
    const handles = await application.queues.publish(topic, payload, options.pick('key', 'to'));
    if (handles.length === 0)
      throw new Failure(`No queue is bound to ${describe(topic)}, so there is no job.`, 'Check the topic.');
    const jobs = handles.map(({ id, queue, duplicate }) => ({ id, queue, ...(duplicate && { duplicate }) }));
    return terminal.show({ topic, jobs }, () =>
      table(jobs, {
        id: ({ id }) => id,
        queue: ({ queue }) => queue,
        note: ({ duplicate }) => duplicate && 'No job was made: this one has the key.',
      }),
    );
  },
};

/** `publish` resolves alike for a key that is new and for one that is taken. */
async function isStored({ db, channel }: Target, key: string): Promise<boolean> {
  return (await db.collection(channel).findOne({ keys: key }, { projection: { _id: 1 } })) !== null;
}

function parsePayload(json: string, terminal: Terminal): unknown {
  let payload: unknown;
  try {
    payload = JSON.parse(json);
  } catch (error) {
    throw new UsageError(
      `The payload is not JSON (${toError(error).message}). Quote it for the shell, as in '{"id":1}', or add --text.`,
    );
  }
  const warning = warnOfInexactNumbers(json);
  if (warning) terminal.note(`Warning: ${warning}`);
  return payload;
}

async function readInput(): Promise<string> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    if ((length += chunk.length) > MAX_INPUT_BYTES)
      throw new Failure('The input is larger than any payload may be.', 'Store the data, and send its id.');
    chunks.push(chunk);
  }
  // This drops a byte order mark, which JSON.parse refuses.
  return new TextDecoder().decode(Buffer.concat(chunks));
}
