// Stores a backlog of due work, then measures how much of it one process gets through in a second.
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../scripts/child';
import { Counter, keepInFlight, now, payloadMaker } from '../support/measure';
import { load, type WorkQueues } from '../support/builds';
import { serverCpu, untilNoneDue } from '../support/server';

export interface DrainConfig {
  engine: 'ours' | 'release' | 'agenda' | 'bullmq';
  kind: 'one-offs' | 'recurring' | 'jobs';
  count: number;
  uri: string;
  redisPort: number;
  /** Jobs that are stored beforehand, half finished and half in the future. */
  ballast?: number;
  /** The jobs go to so many groups in turn. */
  groups?: number;
  /** The jobs get so many priorities in turn. */
  priorities?: number;
  /** The queue has a `concurrency` for all processes, as high as the worker's own. */
  sharedLimit?: boolean;
  maxAttempts?: number;
  /** One job of another queue depends on all. Its publish and its reading of their results are part of the time. */
  join?: boolean;
  /** So many more jobs of the queue wait for dependencies that are not due. */
  blocked?: number;
  /** Measures how fast the backlog is stored instead. */
  storing?: boolean;
}

export interface Drained {
  perSecond: number;
  /** The primary's CPU time for each, in microseconds. */
  serverCpu: number;
}

const CONCURRENCY = 100;
const HOUR_MS = 3_600_000;

const { engine, kind, count, uri, redisPort, ballast = 0, storing, ...flow } = childConfig<DrainConfig>();
const { groups, priorities, sharedLimit, maxAttempts, join, blocked = 0 } = flow;
const payloadOf = payloadMaker(200);
const counter = new Counter();
const handle = async (): Promise<void> => counter.add();
const admin = await MongoClient.connect(uri);
let storedInMs = 0;

async function forEach(store: (n: number) => Promise<unknown>): Promise<void> {
  const began = now();
  await keepInFlight(1000, (n) => n < count, store);
  storedInMs = now() - began;
}

/** Each stores the backlog, and returns what starts the work and resolves once all of it is recorded as done. */
const engines: Record<Exclude<DrainConfig['engine'], 'release'>, () => Promise<() => Promise<unknown>>> = {
  async ours() {
    const { MongodbPubSub, Scheduler, WorkQueues } = await load(engine === 'release');
    const pubsub = new MongodbPubSub({ uri });
    if (kind === 'jobs') {
      const queues = new WorkQueues({ pubsub });
      await queues.bind('bench', 'bench');
      await addBallast(queues);
      if (sharedLimit) await queues.configure('bench', { concurrency: CONCURRENCY });
      await addBlocked(queues);
      const dependsOn: string[] = [];
      await forEach(async (n) => {
        const [handle] = await queues.publish('bench', payloadOf(n), {
          ...(groups && { group: `${n % groups}` }),
          ...(priorities && { priority: 1 + (n % priorities) }),
        });
        if (join) dependsOn.push(handle!.id);
      });
      if (join) await queues.bind('join', 'join');
      return async () => {
        const [joined] = join ? await queues.publish('join', null, { dependsOn }) : [];
        if (join) queues.work('join', async (job) => (await job.dependencies()).length);
        queues.work('bench', handle, { concurrency: CONCURRENCY, maxAttempts });
        await counter.reach(count);
        if (joined && (await joined.result()) !== count) throw new Error('The join lacks results.');
        await untilNoneDue(admin, 'bench');
      };
    }
    const scheduler = new Scheduler({ pubsub });
    await pubsub.subscribe('bench', () => counter.add());
    const startAt = Date.now() + 2000 + count / 5;
    const timing = kind === 'recurring' ? { everyMs: HOUR_MS, startAt } : {};
    await forEach((n) => scheduler.schedule({ topic: 'bench', payload: payloadOf(n), ...timing }));
    if (kind === 'recurring') await sleep(startAt - Date.now());
    return async () => {
      await scheduler.start();
      await counter.reach(count);
      const unrecorded = { lease: { $exists: true }, status: 'active', due: { $lt: new Date(Date.now() + 60_000) } };
      const options = { sort: { due: -1 }, projection: { _id: 1 } } as const;
      while (await admin.db().collection('mubsub_schedules').findOne(unrecorded, options)) await sleep(50);
    };
  },

  async agenda() {
    const [{ Agenda }, { MongoBackend }] = await Promise.all([import('agenda'), import('@agendajs/mongo-backend')]);
    const backend = new MongoBackend({ mongo: (await MongoClient.connect(uri)).db() });
    // Without a limit on locks, it runs at little more than half the rate.
    const limits = {
      maxConcurrency: CONCURRENCY,
      defaultConcurrency: CONCURRENCY,
      lockLimit: CONCURRENCY,
      defaultLockLimit: CONCURRENCY,
    };
    const agenda = new Agenda({ backend, processEvery: 100, ...limits, removeOnComplete: kind === 'one-offs' });
    agenda.define('bench', async () => {});
    agenda.on('complete', () => counter.add());
    await agenda.ready;
    await forEach((n) => {
      const job = agenda.create('bench', payloadOf(n));
      if (kind === 'recurring') job.repeatEvery('1 hour');
      return job.schedule(new Date()).save();
    });
    return () => agenda.start().then(() => counter.reach(count));
  },

  async bullmq() {
    const { Queue, Worker } = await import('bullmq');
    const connection = { host: '127.0.0.1', port: redisPort };
    const queue = new Queue('bench', { connection });
    await queue.obliterate({ force: true });
    await forEach((n) =>
      kind === 'recurring'
        ? queue.upsertJobScheduler(`${n}`, { every: HOUR_MS }, { data: payloadOf(n), opts: { removeOnComplete: true } })
        : queue.add('bench', payloadOf(n), kind === 'one-offs' ? { delay: 1, removeOnComplete: true } : {}),
    );
    return () => {
      new Worker('bench', async () => {}, { connection, concurrency: CONCURRENCY }).on('completed', () =>
        counter.add(),
      );
      return counter.reach(count);
    };
  },
};

async function addBallast(queues: WorkQueues): Promise<void> {
  if (ballast === 0) return;
  await keepInFlight(
    2000,
    (n) => n < ballast,
    (n) => queues.publish('bench', n, { delayMs: n % 2 ? HOUR_MS : 0 }),
  );
  const finished = new Counter();
  const worker = queues.work('bench', () => finished.add(), { concurrency: 1000 });
  await finished.reach(ballast / 2);
  await worker.close();
  await admin.db('admin').command({ fsync: 1 });
}

async function addBlocked(queues: WorkQueues): Promise<void> {
  for (let left = blocked; left > 0; left -= 1000) {
    const dependsOn = await queues.publish('bench', null, { delayMs: HOUR_MS });
    await Promise.all(Array.from({ length: Math.min(left, 1000) }, () => queues.publish('bench', null, { dependsOn })));
  }
  if (blocked > 0) await admin.db('admin').command({ fsync: 1 });
}

const drain = await engines[engine === 'release' ? 'ours' : engine]();
const [cpuBefore, began] = [await serverCpu(admin), now()];
if (!storing) await drain();
const perSecond = (count * 1000) / (storing ? storedInMs : now() - began);
await tellParent({ perSecond, serverCpu: ((await serverCpu(admin)) - cpuBefore) / count } satisfies Drained);
