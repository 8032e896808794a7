// Every figure is read from the text that the real Prometheus exporter serves.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { PrometheusExporter } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';
import type { Db } from 'mongodb';
import { monitor, type MonitorOptions } from '../../src/telemetry';
import {
  cleanUp,
  failure,
  freshDb,
  nextEvent,
  open,
  range,
  record,
  STANDALONE,
  throughProxy,
  until,
} from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

async function setUp(db = freshDb(), options: MonitorOptions = {}) {
  const exporter = new PrometheusExporter({ preventServerStart: true });
  const meterProvider = new MeterProvider({ readers: [exporter] });
  const server = createServer((request, response) => exporter.getMetricsRequestHandler(request, response));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  cleanUp(() => server.close().closeAllConnections());

  const pubsub = open(db);
  const queues = openQueues(db, { pubsub });
  const scheduler = openScheduler(db, { pubsub, queues });
  const stop = monitor(pubsub, { queues, scheduler, meterProvider, ...options });
  /** By the metric's name without its prefix, followed by the queue if it has one. */
  const scrape = async () => {
    const text = await (await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}`)).text();
    const lines = [...text.matchAll(/^messaging_mongodb_(\w+)\{(.*messaging_mongodb_channel="mubsub".*)\} (\S+)$/gm)];
    return Object.fromEntries(
      lines.map(([, name, labels, value]) => {
        const queue = /messaging_consumer_group_name="(.*?)"/.exec(labels!)?.[1];
        return [queue ? `${name} ${queue}` : name!, Number(value)];
      }),
    );
  };
  return { db, pubsub, queues, scheduler, stop, scrape };
}

const ago = (seconds: number) => new Date(Date.now() - seconds * 1000);

it('reports the jobs of each queue as stats() counts them', async () => {
  const { db, queues, scrape } = await setUp();
  for (const queue of ['idle', 'late', 'busy', 'failing', 'held']) await queues.bind(queue, queue);
  await Promise.all([
    queues.publish('late', 1, { at: ago(3600) }),
    queues.publish('late', 2, { delayMs: 600_000 }),
    ...range(3).map((n) => queues.publish('busy', n, { group: 'g' })),
    queues.publish('failing', 'bad'),
    queues.publish('failing', 'good'),
    queues.pause('held'),
  ]);
  await queues.publish('held', 1, { dependsOn: await queues.publish('held', 0) });
  const release = new AbortController();
  const released = once(release.signal, 'abort');
  cleanUp(() => release.abort());
  queues.work('busy', async () => void (await released));
  queues.work('failing', (job) => job.payload === 'bad' && job.giveUp(), { maxAttempts: 1 });
  await until(async () => {
    const { busy, failing } = await queues.stats();
    return busy!.running === 1 && failing!.dead === 1 && failing!.done === 1;
  });

  const metrics = await scrape();

  for (const [queue, { waiting, running, dead, paused }] of Object.entries(await queues.stats())) {
    expect(metrics).toMatchObject({
      [`jobs_waiting ${queue}`]: waiting,
      [`jobs_running ${queue}`]: running,
      [`jobs_dead ${queue}`]: dead,
      [`queue_paused ${queue}`]: Number(paused),
      [`jobs_capped ${queue}`]: 0,
      [`jobs_stalled ${queue}`]: 0,
    });
  }
  expect(metrics).toMatchObject({ 'jobs_waiting late': 2, 'jobs_waiting busy': 2, 'jobs_waiting held': 2 });
  expect(metrics).toMatchObject({ 'jobs_oldest_due_age idle': 0, scrape_success: 1, ready: 1 });
  expect(Math.round(metrics['jobs_oldest_due_age late']! / 1000)).toBe(4);

  await db
    .collection('mubsub_jobs')
    .updateOne({ queue: 'late' }, { $set: { state: 'running', lease: 'x', due: ago(1) } });
  expect(await scrape()).toMatchObject({ 'jobs_stalled late': 1, 'jobs_running late': 1, 'jobs_waiting late': 1 });
});

it('reports a queue that is gone as empty, and not with its last values', async () => {
  const { queues, scrape } = await setUp();
  await queues.bind('q', 't');
  await queues.publish('t');
  expect(await scrape()).toMatchObject({ 'jobs_waiting q': 1 });

  await queues.remove({ queue: 'q' });
  await queues.unbind('q', 't');

  expect(await scrape()).toMatchObject({ 'jobs_waiting q': 0, 'jobs_oldest_due_age q': 0 });
});

it('reports failed schedules, gaps and subscribers', async () => {
  const { db, pubsub, scheduler, scrape } = await setUp();
  await scheduler.scheduleMany(['a', 'b'].map((key) => ({ key, topic: 't', cron: '@yearly' })));
  await pubsub.subscribe('t', () => {});
  await pubsub.publish('t', 1);
  expect(await scrape()).toMatchObject({ schedules_failed: 0, gaps_total: 0, subscribers: 1 });

  await db.collection<{ _id: string }>('mubsub_schedules').updateOne({ _id: 'a' }, { $set: { status: 'failed' } });
  await Promise.all([nextEvent(pubsub, 'gap'), open(db).reset({ force: true })]);

  expect(await scrape()).toMatchObject({ schedules_failed: 1, gaps_total: 1 });
});

it('still answers with the backlog while the database is away, and says that the rest is stale [slow]', async () => {
  const { proxy, db } = await throughProxy(STANDALONE, freshDb());
  const { pubsub, queues, scheduler, scrape } = await setUp(db);
  for (const emitter of [pubsub, queues, scheduler]) record(emitter, 'error');
  const warnings = record(pubsub, 'warning');
  // A scrape does not wait for the channel, and an instance that was never ready stays 'connecting' in an outage.
  await pubsub.ready();
  expect(await scrape()).toMatchObject({ scrape_success: 1, backlog: 0, ready: 1 });

  proxy.cut({ refuse: true });
  const published = Promise.all(range(3).map((n) => pubsub.publish('t', n)));
  await until(() => pubsub.status === 'reconnecting');
  expect(await scrape()).toMatchObject({ scrape_success: 0, backlog: 3, ready: 0 });
  expect(warnings).toContainEqual(expect.objectContaining({ message: expect.stringContaining('are stale') }));

  proxy.restore();
  await published;
  await until(async () => (await scrape()).scrape_success);
  expect(await scrape()).toMatchObject({ backlog: 0, ready: 1, reconnects_total: 1 });
});

it('sends no command until a scrape, and none for a scrape after it is stopped', async () => {
  const { db, queues, stop, scrape } = await setUp(freshDb(STANDALONE, { monitorCommands: true }));
  const commands = record(db.client, 'commandStarted');
  const counts = () => commands.filter(({ command }) => command.aggregate === 'mubsub_jobs').length;
  await queues.bind('q', 't');
  expect(counts()).toBe(0);
  await scrape();
  const sent = counts();

  stop();
  await scrape();

  expect([sent > 0, counts()]).toEqual([true, sent]);
});

it('refuses bad options, and warns if there is no SDK yet', () => {
  const pubsub = open(freshDb());
  const warnings = record(pubsub, 'warning');

  expect(() => monitor(pubsub, { queues: true as never })).toThrow(failure('INVALID_ARGUMENT', 'Pass the WorkQueues'));
  expect(() => monitor(pubsub, { maxCount: 0 })).toThrow(failure('INVALID_ARGUMENT', 'maxCount is 0'));
  monitor(pubsub);
  expect(warnings).toMatchObject([{ message: expect.stringContaining('after the OpenTelemetry SDK starts') }]);
});

/** Copies a job, with `fields` in place of its own. `$n` counts from 0. */
async function copyJob(db: Db, id: string, count: number, fields: object) {
  const pipeline = [
    { $match: { _id: id } },
    { $set: { n: { $range: [0, count] } } },
    { $unwind: '$n' },
    { $set: fields },
    { $unset: ['_id', 'n'] },
    { $merge: 'mubsub_jobs' },
  ];
  await db.collection('mubsub_jobs').aggregate(pipeline).toArray();
}

async function costOf(db: Db, action: () => Promise<unknown>) {
  await db.command({ profile: 2 });
  await action();
  await db.command({ profile: 0 });
  const profile = db.collection('system.profile');
  const commands = await profile.find({ ns: `${db.databaseName}.mubsub_jobs` }).toArray();
  await profile.drop();
  const sum = (field: string) => commands.reduce((total, command) => total + (command[field] ?? 0), 0);
  return { commands: commands.length, keys: sum('keysExamined'), documents: sum('docsExamined') };
}

// SCRAPE_JOBS=1000000 gives the figures of docs/guides/opentelemetry.md.
const JOBS = Number(process.env.SCRAPE_JOBS ?? 20_000);

it('examines no more keys when the jobs double, and no document of a job that is not running [slow]', async () => {
  const maxCount = JOBS / 20;
  const { db, queues, scrape } = await setUp(freshDb(), { maxCount });
  await queues.bind('short', 't');
  const [job] = await queues.publish('t', 1, { group: 'g' });
  await queues.publish('t', 2, { dependsOn: [job!] });
  // The oldest job of its queue lies behind all the others in the index.
  await copyJob(db, job!.id, 1, { queue: 'long 0', to: 'zoe', due: ago(7200), front: '$$REMOVE' });
  const inOneOf = (count: number) => ({ $concat: ['long ', { $toString: { $mod: ['$n', count] } }] });
  const unlisted = { due: '$$REMOVE', front: '$$REMOVE' };
  const addHalf = async () => {
    const copy = (fields: object) => copyJob(db, job!.id, JOBS / 10, fields);
    await copy({ queue: inOneOf(5), front: '$$REMOVE' });
    await copy({ queue: inOneOf(2), ...unlisted, behind: '$turn' });
    await copy({ queue: inOneOf(2), ...unlisted, blocked: 'token' });
    for (const state of ['done', 'dead']) await copy({ queue: inOneOf(2), ...unlisted, state, finishedAt: ago(1) });
  };
  await scrape();

  await addHalf();
  const half = await costOf(db, scrape);
  await addHalf();
  const whole = await costOf(db, scrape);

  if (process.env.SCRAPE_JOBS) console.log({ half, whole, stats: await costOf(db, () => queues.stats()) });
  expect(whole).toEqual(half);
  expect(whole.documents).toBe(0);
  expect(whole.keys).toBeGreaterThan(4 * maxCount);
  expect(whole.keys).toBeLessThan(4 * maxCount + 2000);
  const metrics = await scrape();
  expect(metrics).toMatchObject({ 'jobs_waiting long 4': maxCount / 5, 'jobs_capped long 4': 1 });
  expect(metrics).toMatchObject({ 'jobs_dead long 1': maxCount / 2, 'jobs_waiting short': 2, 'jobs_capped short': 0 });
  expect(metrics['jobs_oldest_due_age long 0']).toBeGreaterThan(7000);
});

it('counts each of many queues exactly, wherever a page of keys ends', async () => {
  const { db, queues, scrape } = await setUp();
  await queues.bind('q', 't');
  const [job] = await queues.publish('t');
  const lengths = [60, 40, 100, 1, 99, 101, 70, 70, 250, 3];
  for (const [n, length] of lengths.entries()) await copyJob(db, job!.id, length, { queue: `q${n}` });

  const metrics = await scrape();

  expect(lengths.map((_, n) => metrics[`jobs_waiting q${n}`])).toEqual(lengths);
});
