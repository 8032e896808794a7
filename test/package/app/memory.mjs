// Each build of /memory works, also under the other build's classes, and lets the process exit with or without a close.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const loaders = [(name) => import(name), require];
for (const [index, load] of loaders.entries()) {
  const { createMemoryEvents } = await load('graphql-mongodb-events/memory');
  const { WorkQueues } = await loaders[1 - index]('graphql-mongodb-events');
  const { pubsub, scheduler, clock, published, close } = await createMemoryEvents({ now: '2027-01-01T00:00:00Z' });
  const queues = new WorkQueues({ pubsub });
  await queues.bind('q', 'job');
  queues.work('q', () => pubsub.publish('news', 'job'));
  await queues.publish('job', null, { delayMs: 1000 });
  await scheduler.schedule({ topic: 'news', payload: 'day', cron: '@daily' });

  await clock.advance(2 * 86_400_000);

  const payloads = published().map(({ payload }) => payload);
  assert.deepEqual(payloads, ['job', 'day', 'day']);
  if (index === 0) await close();
}
console.log('done');
