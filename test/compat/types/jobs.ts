import {
  type Job,
  type JobHandler,
  type JobOf,
  type JobRecord,
  MongodbPubSub,
  type ScheduleDefinition,
  Scheduler,
  WorkQueues,
} from 'graphql-mongodb-events';
import { createDashboard } from 'graphql-mongodb-events/dashboard';
import { createMemoryEvents } from 'graphql-mongodb-events/memory';
import { exactly } from './exactly';

interface Topics {
  order: { id: number };
  report: { payload: null; documents: object[] };
}
interface Jobs {
  mail: { payload: { to: string }; result: number };
  resize: { payload: string; result: boolean };
  clean: { result: void };
}

const pubsub = new MongodbPubSub<Topics>({ uri: '' });
const queues = new WorkQueues<Jobs>({ pubsub });
const scheduler = new Scheduler<Topics, Jobs>({ pubsub, queues });

await queues.bind('q', 'mail');
await queues.bind('q', 'm*', { pattern: true });
await queues.publish('clean');
const [handle] = await queues.publish('mail', { to: 'a' }, { key: 'k' });
exactly<number>()(await handle!.result());
exactly<boolean>()(await queues.request('resize', 'a.png', { group: 'g' }));
queues.work('q', {
  mail: async (job) => {
    exactly<{ to: string }>()(job.payload);
    exactly<boolean>()(await (await job.followUp('resize', 'a.png'))[0]!.result());
    for (const each of await job.dependencies()) if (each.topic === 'mail') exactly<number>()(each.result);
    // @ts-expect-error: a wrong payload
    await job.followUp('resize', 1);
    return job.attempt > 1 ? 1 : job.postpone(new Date());
  },
  '*': (job) => job.topic === 'resize' && exactly<string>()(job.payload),
});
queues.work('q', (job) => job.topic === 'mail' && exactly<{ to: string }>()(job.payload));
queues.work<'resize'>('q', (job) => exactly<string>()(job.payload));
queues.work('q', { mail: (job: JobOf<Jobs, 'mail'>) => job.payload.to.length });
queues.work('q', { mail: (job: Job<{ to: string }>) => job.payload.to.length });
queues.on('completed', (done) => done.topic === 'mail' && exactly<number>()(done.result));
for await (const record of queues.watch<'mail'>('id')) exactly<number | undefined>()(record.result);
for (const record of await queues.find()) if (record.topic === 'resize') exactly<string>()(record.payload);
await scheduler.schedule({ topic: 'order', payload: { id: 1 }, delayMs: 1 });
await scheduler.schedule({ topic: 'report', source: { collection: 'c', query: {} }, delayMs: 1 });
await scheduler.sync('a.', [
  { key: 'a.1', topic: 'mail', payload: { to: 'a' }, deliverTo: 'queues', cron: '@daily' },
  { key: 'a.2', topic: 'clean', deliverTo: 'queues', cron: '@daily' },
]);

// @ts-expect-error: no such topic
await queues.bind('q', 'mial');
// @ts-expect-error: no such topic
await queues.publish('mial', { to: 'a' });
// @ts-expect-error: no payload
await queues.publish('mail');
// @ts-expect-error: a wrong payload
await queues.request('mail', { to: 1 });
// @ts-expect-error: no such topic
queues.work('q', { mial: () => 1 });
// @ts-expect-error: a wrong result
queues.work('q', { mail: async () => 'sent' });
// @ts-expect-error: a job's topic, for subscribers
await scheduler.schedule({ topic: 'mail', payload: { to: 'a' } });
// @ts-expect-error: a wrong payload
await scheduler.schedule({ topic: 'mail', payload: { to: 1 }, deliverTo: 'queues' });

const memory = await createMemoryEvents<Topics, Jobs>();
exactly<number>()(await memory.queues.request('mail', { to: 'a' }));
// @ts-expect-error: no such topic
await memory.scheduler.schedule({ topic: 'ordr', payload: { id: 1 } });

// Code that knows no maps takes these instances.
export const plain: [WorkQueues, Scheduler] = [queues, scheduler];
createDashboard({ pubsub, scheduler, queues, authorize: () => 'read' });

// As programs of the releases are written.
const untyped = new WorkQueues({ pubsub });
declare const definition: ScheduleDefinition;
declare const handler: JobHandler<{ n: number }>;
await new Scheduler({ pubsub, queues: untyped }).schedule(definition);
await (await createMemoryEvents<Topics>()).scheduler.schedule({ topic: 'any' });
exactly<string>()(await untyped.request<string>('any', 1));
exactly<number>()(await (await untyped.publish<number>('any'))[0]!.result());
untyped.work<{ n: number }>('q', (job) => exactly<{ n: number }>()(job.payload));
untyped.work('q', { a: handler, b: async (job) => job.followUp('any', job.payload) });
export const records: JobRecord[] = await untyped.find();
export const work: Parameters<WorkQueues['work']> = ['q', { any: handler }];
export const publish: Parameters<WorkQueues['publish']> = ['any'];
export class Logged extends WorkQueues {
  override publish<Result>(topic: string, payload?: unknown) {
    return super.publish<Result>(topic, payload);
  }
}

// With nothing to infer a map from, as with Nest's app.get.
declare function get<T>(type: new (...args: any[]) => T): T;
declare const events: Awaited<ReturnType<typeof createMemoryEvents>>;
for (const each of [get(WorkQueues), events.queues]) await each.publish<number>('any', 1);
for (const each of [get(Scheduler), events.scheduler]) await each.schedule(definition);
await get(MongodbPubSub).publish('any', 1);
export const generic = <T extends object>(): MongodbPubSub<T> => new MongodbPubSub<T>();
