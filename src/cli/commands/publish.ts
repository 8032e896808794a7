import { describe } from '../../base/checks';
import { toError } from '../../base/errors';
import { MIB } from '../../base/heap';
import type { Command } from '../command';
import { Failure, UsageError } from '../errors';
import { table } from '../table';

/** Twice the largest payload, since JSON may be longer than BSON. */
const MAX_INPUT_BYTES = 30 * MIB;

export const publish: Command = {
  name: 'publish',
  args: ['TOPIC', '[JSON]'],
  summary: 'Publish a message, or jobs. With - as JSON, read it from the input',
  options: {
    jobs: { help: 'Make a job in each queue that is bound to the topic, and no message' },
    key: { value: 'KEY', help: 'Add nothing if this key is stored already' },
    to: { value: 'NAME', help: 'Only for the instance of this name' },
  },
  examples: [`news '{"text":"Hello"}'`, 'mail.send - --jobs < mail.json'],

  async run({ args, options, terminal, open }) {
    const [topic, json = 'null'] = args as [string, string?];
    const payload = parsePayload(json === '-' ? await readInput() : json);
    const application = await open();
    if (!options.has('jobs')) {
      await application.pubsub.publish(topic, payload, options.pick('key', 'to'));
      return terminal.show({ topic, published: true }, () => [`Published on ${describe(topic)}.`]);
    }
    const handles = await application.queues.publish(topic, payload, options.pick('key', 'to'));
    if (handles.length === 0)
      throw new Failure(`No queue is bound to ${describe(topic)}, so there is no job.`, 'Check the topic.');
    const jobs = handles.map(({ id, queue }) => ({ id, queue }));
    return terminal.show({ topic, jobs }, () => table(jobs, { id: ({ id }) => id, queue: ({ queue }) => queue }));
  },
};

function parsePayload(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch (error) {
    throw new UsageError(
      `The payload is not JSON (${toError(error).message}). Quote it for the shell, as in '{"id":1}' or '"text"'.`,
    );
  }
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
