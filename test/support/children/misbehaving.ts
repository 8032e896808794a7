// Work that misbehaves. The parent chooses a role, and hears what happens.
import { appendFileSync } from 'node:fs';
import { childConfig, tellParent } from '../../../scripts/child';
import { type Job, MongodbPubSub, Scheduler, WorkQueues } from '../../../src';
import { block } from '../block';

const { uri, role, leaseMs, queues: names = ['q'], ...options } = childConfig<any>();
const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));
const serializer = {
  serialize: (value: unknown) => value,
  deserialize: (value: unknown) => (value === 'fatal' ? process.exit(3) : value),
};
const pubsub = new MongodbPubSub({ uri, ...(role === 'scheduler' && { serializer }) });

function handle({ payload, attempt, queue }: Job) {
  // Unlike a message to the parent, this is out before the process ends.
  appendFileSync(options.log, `${JSON.stringify([payload.name, attempt, queue])}\n`);
  if (payload.exit === 0) process.exit(3);
  if (payload.exit) return pause(payload.exit).then(() => process.exit(3));
  if (payload.block) return block(payload.block) && payload.name;
  if (payload.failOn === attempt) throw new Error('Its own fault.');
  return pause(payload.pause ?? 0).then(() => payload.name);
}

if (role === 'worker') {
  const queues = new WorkQueues({ pubsub, leaseMs }).on('warning', ({ message }) => void tellParent(message));
  for (const name of names) queues.work(name, handle, { ...options.work, backoff: () => 0 });
} else {
  await new Scheduler({ pubsub, leaseMs }).on('error', ({ message }) => void tellParent(message)).start();
}
await tellParent('ready');
