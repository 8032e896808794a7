import { MongodbPubSub, type PubSubMongoDbOptions, Scheduler, WorkQueues } from '../../src';

/** Waits for a delayed schedule and for a job's second attempt, then closes each part while it is running. */
export async function useEverythingAndClose(options: PubSubMongoDbOptions) {
  const pubsub = new MongodbPubSub(options);
  const queues = new WorkQueues({ pubsub });
  const scheduler = new Scheduler({ pubsub, queues });
  const fired = pubsub.asyncIterator('t').next();
  const worker = queues.work('q', ({ attempt }) => (attempt > 1 ? attempt : Promise.reject(new Error('again'))), {
    backoff: () => 10,
  });
  await Promise.all([scheduler.start(), queues.bind('q', 'job')]);
  await scheduler.schedule({ topic: 't', payload: 'fired', delayMs: 50 });

  const results = [(await fired).value, await queues.request('job')];
  for (const part of [worker, scheduler, queues, pubsub]) await part.close();
  return results;
}
