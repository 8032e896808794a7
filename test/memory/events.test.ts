import { makeExecutableSchema } from '@graphql-tools/schema';
import { graphql } from 'graphql';
import { followCollection } from '../../src';
import { busOf } from '../../src/bus/bus';
import { createDashboard } from '../../src/dashboard';
import { createEventsSchema, withResume } from '../../src/graphql';
import { createMemoryEvents } from '../../src/memory';
import { byHeader, client, listen as listenHttp } from '../dashboard/support';
import { follow, resumingClient, schemaOf } from '../graphql/resume/support';
import { connectTo, listen, watch } from '../graphql/sockets';
import { closeLater, failure, freshDb, next, until } from '../support/harness';
import { payloadsOf } from '../support/scheduling';
import { DAY, HOUR, memory, START } from './support';

describe('published', () => {
  it('gives what a subscriber would get, by topic, as copies, and counts as no subscriber', async () => {
    const serializer = { serialize: JSON.stringify, deserialize: (text: any) => JSON.parse(text) };
    const { pubsub, published } = await memory({ pubsub: { serializer } });
    await Promise.all([pubsub.publish('a', { n: 1 }), pubsub.publish('b', 2, { to: 'another' })]);
    published()[0]!.payload.n = 'changed';

    expect(payloadsOf(published())).toEqual([{ n: 1 }, 2]);
    expect(pubsub.stats().subscribers).toBe(0);
    expect(published('a')).toEqual([await next(pubsub.messages('a', { after: 'earliest' }))]);
  });
});

describe('what is refused', () => {
  it('is whatever needs a server, at the call', async () => {
    const { pubsub, scheduler, queues } = await memory();
    const session = freshDb().client.startSession();
    const calls = [
      ['session', () => pubsub.publish('t', 1, { session })],
      ['session', () => queues.publish('t', 1, { session })],
      ['session', () => scheduler.schedule({ topic: 't' }, { session })],
      ['source', () => scheduler.schedule({ topic: 't', source: { collection: 'c', query: {} } })],
      ['followCollection', async () => followCollection(pubsub as any)],
      ['pubsub.uri', () => createMemoryEvents({ pubsub: { uri: 'mongodb://127.0.0.1' } as any })],
      ['pubsub.transport', () => createMemoryEvents({ pubsub: { transport: 'change-stream' } as any })],
    ] as const;

    for (const [name, call] of calls) await expect(call()).rejects.toEqual(failure('UNSUPPORTED', `${name} needs a`));
    await session.endSession();
  });

  it('is a bad option', async () => {
    const { pubsub } = await memory();
    const bad = [
      { now: 'soon' },
      { patienceMs: 0 },
      { time: 1 },
      { pubsub },
      { queues: 5 },
      { scheduler: { leaseMs: 1 } },
    ];

    for (const options of bad)
      await expect(createMemoryEvents(options as any)).rejects.toEqual(failure('INVALID_ARGUMENT'));
  });

  it('is any use of the driver that the storage would not follow', async () => {
    const { db } = await busOf((await memory()).pubsub).database.server();
    const things = db.collection('things');
    await things.insertMany([{ n: 1 }]);
    const calls = [
      () => things.distinct('n'),
      () => things.find().sort({ n: 1 }),
      () => things.findOne({}, { collation: { locale: 'en' } }),
      () => things.findOne({ n: { $mod: [2, 1] } }),
      () => things.updateOne({}, { $mul: { n: 2 } }),
      () => things.aggregate([{ $sample: { size: 1 } }]).toArray(),
      () => db.command({ collStats: 'things' }),
    ];

    for (const call of calls) await expect((async () => call())()).rejects.toEqual(failure('UNSUPPORTED'));
  });
});

describe('the layers', () => {
  it('resume a subscription, and report a gap once the clock has made its cursor too old', async () => {
    const { pubsub, scheduler, clock } = await memory();
    const url = await listen(withResume({ schema: schemaOf(pubsub) }, { pubsub }));
    const { client, offline, positions, gaps } = await resumingClient(Number(new URL(url).port));
    const feed = follow(client);
    await until(positions);
    await scheduler.scheduleMany([1, 2].map((payload) => ({ topic: 't', payload, delayMs: payload * 1000 })));

    await offline(() => clock.advance(2000));
    await feed.has(2);
    await offline(() => clock.advance(2 * HOUR));
    await until(() => gaps.length);
    await pubsub.publish('t', 'last');

    expect(await feed.before()).toEqual([1, 2]);
    expect(gaps).toMatchObject([{ code: 'CURSOR_EXPIRED' }]);
  });

  it('serve the ready-made schema by the moved clock', async () => {
    const { pubsub, scheduler, clock } = await memory({ now: '2100-01-01T00:00:00Z' });
    const schema = makeExecutableSchema(createEventsSchema({ pubsub, scheduler, authorize: () => true }));
    const events = watch(connectTo(await listen({ schema })), 'subscription { topicEvents(topic: "t") { payload } }');
    await until(() => pubsub.stats().subscribers);

    await graphql({ schema, source: `mutation { scheduleTopic(topic: "t", payload: 7, delayMs: ${DAY}) { key } }` });
    await clock.advance(DAY);

    expect(await next(events)).toEqual({ data: { topicEvents: { payload: 7 } } });
    const preview = await graphql({ schema, source: '{ previewRuns(cron: "@daily", count: 1) }' });
    expect(JSON.stringify(preview)).toContain('2100-01-03T00:00');
  });

  it('show and change things in the dashboard', async () => {
    const { pubsub, scheduler, queues, clock, published } = await memory({ now: '2000-01-01T00:00:00Z' });
    const { get, post } = client(
      (await listenHttp(createDashboard({ pubsub, scheduler, queues, authorize: byHeader }))).url,
    );
    await queues.bind('q', 'job');
    queues.work('q', ({ giveUp }) => giveUp('no'));
    const [job] = await queues.publish('job');
    await scheduler.schedule({ key: 'k', topic: 't', cron: '@daily' });
    await clock.advance(1000);

    expect(await get('pulse')).toMatchObject({ dueSchedules: 0, dueJobs: 0, deadJobs: 1 });
    expect(await get('queues')).toMatchObject({ rows: [{ name: 'q', dead: 1 }] });
    expect(await get('jobs', { state: 'dead' })).toMatchObject({ rows: [{ id: job!.id }] });
    expect((await get('schedule', { key: 'k' })).nextRuns[1]).toBe(Date.parse('2000-01-03T00:00:00Z'));
    await Promise.all([post('queue-pause', { queue: 'q' }), post('schedule-trigger', { key: 'k' })]);
    expect(await post('job-retry', { id: job!.id })).toEqual({ changed: 1 });
    expect(published('t')).toHaveLength(1);
  });
});

it('closes as a resource, and takes a Date as now', async () => {
  const events = closeLater(await createMemoryEvents({ now: new Date(START) }));

  await events[Symbol.asyncDispose]();

  await expect(events.pubsub.publish('t', 1)).rejects.toEqual(failure('CLOSED'));
});
