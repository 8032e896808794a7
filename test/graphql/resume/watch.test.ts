// Subscriptions whose resolver returns `queues.watch`.
import type { Db } from 'mongodb';
import { type Job, WorkQueues } from '../../../src';
import { createSharedSubscribe } from '../../../src/graphql';
import { closeLater, freshDb, open, until } from '../../support/harness';
import { follow, resumingClient, serve } from './support';

/** It shares executions. `calls` counts the runs of its resolver. */
async function serveWatch(db: Db) {
  const seen = { calls: 0 };
  const server = await serve(db, {
    resolver: (_, { room }) => (seen.calls++, queues.watch(room)),
    server: { subscribe: createSharedSubscribe({ shareKey: () => 'everyone' }) },
  });
  const queues: WorkQueues = new WorkQueues({ pubsub: server.pubsub });
  return { ...server, queues, seen };
}

/** A running job at progress 1, and a client that has seen that. */
async function setUp(options = {}) {
  const db = freshDb();
  const queues = closeLater(new WorkQueues({ pubsub: open(db) }));
  await queues.bind('q', 't');
  const { id } = (await queues.publish('t'))[0]!;
  let finish!: () => void;
  const job = await new Promise<Job>((started) =>
    queues.work('q', (job) => new Promise<void>((resolve) => ((finish = resolve), started(job)))),
  );
  const advance = async (progress: number) => {
    job.progress(progress);
    await until(async () => (await queues.find({ id }))[0]!.progress === progress);
  };
  await advance(1);

  const server = await serveWatch(db);
  const remote = await resumingClient(server.port, options);
  const feed = follow(remote.client, { room: id });
  await feed.has(1);
  /** Ends the job when the client has a second record. */
  const expectGoesOn = async () => {
    await until(() => feed.values.length > 1 || feed.errors.length > 0);
    finish();
    await until(() => feed.completed || feed.errors.length > 0);
    expect([feed.errors, remote.gaps]).toEqual([[], []]);
    expect(steps(feed)).toEqual(['running 1', 'running 3', 'done 3']);
  };
  return { db, id, server, feed, advance, finish, expectGoesOn, ...remote };
}

const steps = ({ values }: { values: any[] }) => values.map((record) => `${record?.state} ${record?.progress}`);

it('gives a client that comes back the present record, and no gap', async () => {
  const { offline, advance, expectGoesOn } = await setUp();
  await offline(() => advance(2).then(() => advance(3)));
  await expectGoesOn();
});

it('gives a late subscriber the present record, beside one with the same operation', async () => {
  const { id, server, feed, advance, finish } = await setUp();
  await advance(2);
  await feed.has(2);
  const late = follow((await resumingClient(server.port)).client, { room: id });
  await late.has(1);
  finish();

  await until(() => feed.completed && late.completed);
  expect(steps(feed)).toEqual(['running 1', 'running 2', 'done 2']);
  expect(steps(late)).toEqual(['running 2', 'done 2']);
});

it.each(['pubsub', 'queues'] as const)('has the client try again once the %s has closed [slow]', async (part) => {
  const { db, server, feed, route, offline, advance, expectGoesOn } = await setUp();
  await server[part].close();
  // The third run shows that a refusal by the resolver is tried again too.
  if (part === 'queues') await until(() => server.seen.calls > 2 || feed.errors.length > 0 || feed.completed);
  await advance(3);
  await offline(async () => (route.port = (await serveWatch(db)).port));
  await expectGoesOn();
});

it('outlasts refused connections, at which graphql-ws gives up [slow]', async () => {
  const { plain, proxy, feed, advance, expectGoesOn } = await setUp();
  let refusals = 0;
  plain.on('error', () => refusals++);
  proxy.cut({ refuse: true });
  await advance(3);
  await until(() => refusals >= 3 || feed.errors.length > 0);
  proxy.restore();
  await expectGoesOn();
});

it('replaces a socket that has gone silent [slow]', async () => {
  const { proxy, advance, expectGoesOn } = await setUp({ pingIntervalMs: 500 });
  proxy.halfOpen();
  await advance(3);
  await expectGoesOn();
});
