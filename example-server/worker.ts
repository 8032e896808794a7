import type { MongodbPubSub, Scheduler, WorkQueues } from 'graphql-mongodb-events';

/** Every minute one worker, of all the servers that run this, counts the schedules and publishes the result. */
export async function startReports(pubsub: MongodbPubSub, scheduler: Scheduler, queues: WorkQueues): Promise<void> {
  await queues.bind('reports', 'system.report.due');
  // The key makes this safe at every boot, on every server.
  await scheduler.schedule({ key: 'report', topic: 'system.report.due', cron: '* * * * *', deliverTo: 'queues' });
  queues.work('reports', async (job) => {
    const report = { schedules: await scheduler.count(), worker: process.pid };
    // A job may run twice. With its id as the key, its message is published once.
    await pubsub.publish('system.report', report, { key: job.id });
  });
}
