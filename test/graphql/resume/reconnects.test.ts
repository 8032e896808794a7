import { setTimeout as sleep } from 'node:timers/promises';
import { WebSocket } from 'ws';
import { batchWrites, createSharedSubscribe, withResume } from '../../../src/graphql';
import {
  cleanUp,
  failure,
  freshDb,
  open,
  range,
  STANDALONE,
  takeUntilLast,
  throughProxy,
  TRANSPORTS,
  until,
} from '../../support/harness';
import { listen } from '../sockets';
import { cursorOf, follow, isPosition, QUERY, rawFrames, resumingClient, schemaOf, serve, setUp } from './support';

describe.each(TRANSPORTS)('on the $transport transport', ({ transport, uri }) => {
  const pubsub = { transport };

  it.each([
    ['alone', {}],
    [
      'with shared execution and batched writes',
      { server: { subscribe: createSharedSubscribe({ shareKey: () => 'all' }) }, prepare: batchWrites },
    ],
  ])('gives 500 messages once and in order through dropped sockets, on either of two servers, %s', async (_, more) => {
    const { db, server, publisher, subscribe, proxy, route, gaps } = await setUp({ uri, pubsub, ...more });
    const other = await serve(db, { pubsub, ...more });
    let drops = 0;
    const drop = (n: number) => {
      if (n % 70 !== 69) return;
      route.port = ++drops % 2 === 0 ? server.port : other.port;
      proxy.cut();
    };
    const feeds = [await subscribe(undefined, drop), await subscribe()];

    for (let n = 0; n < 500; n += 5) await Promise.all(range(5, n).map((value) => publisher.publish('t', value)));
    await publisher.publish('t', 'last');

    for (const feed of feeds) expect(await feed.before()).toEqual(range(500));
    expect(feeds[0]!.results[0]).toEqual({ data: { feed: 0 } });
    expect([drops, gaps]).toEqual([7, []]);
  });

  it('resumes from its first position, in an empty channel, on a server that starts later', async () => {
    const { db, publish, subscribe, offline, route, gaps } = await setUp({ uri, pubsub });
    const feed = await subscribe();

    await offline(async () => {
      await publish([1, 2]);
      route.port = (await serve(db, { pubsub })).port;
    });
    await publish(['last']);

    expect([await feed.before(), gaps]).toEqual([[1, 2], []]);
  });

  it('does not complete when its server shuts down, and goes on at the next', async () => {
    const hooks = { onError: () => [{ message: 'Reworded.' }] };
    const { db, server, publish, subscribe, route, gaps } = await setUp({ uri, pubsub, server: hooks });
    const feed = await subscribe();
    const raw = rawFrames(server.url, { after: null });
    await until(() => raw.length > 0);
    await publish([1]);
    await feed.has(1);

    await server.pubsub.close();
    const late = rawFrames(server.url, { after: cursorOf(raw[0]) });
    await publish([2]);
    route.port = (await serve(db, { pubsub })).port;
    await publish(['last']);

    expect([await feed.before(), gaps, feed.completed]).toEqual([[1, 2], [], false]);
    for (const frames of [raw, late]) {
      const { failed } = await until(() => frames.find((frame) => frame.failed));
      expect(failed).toMatchObject([{ extensions: { code: 'CLOSED', resume: 'retry' } }]);
    }
  });

  it('is live before it tells of a reset, whether that finds it connected or not', async () => {
    let refetch = () => {};
    const gaps: any[] = [];
    const onGap = (gap: unknown) => [gaps.push(gap), refetch()];
    const { server, publisher, publish, subscribe, offline } = await setUp({ uri, pubsub, client: { onGap } });
    const feed = await subscribe();
    refetch = () => void publish([`after gap ${gaps.length}`]);

    await publisher.reset({ force: true });
    await feed.has(1);
    await offline(async () => {
      await publish(['overwritten']);
      await publisher.reset({ force: true });
      const read = server.pubsub.asyncIterator('t', { onGap: 'continue' });
      await publish(['stored, but only a part', 'last']);
      await takeUntilLast(read);
    });

    expect(await feed.before('after gap 2')).toEqual(['after gap 1']);
    expect(gaps).toEqual([
      { operationName: 'Feed', code: 'MESSAGES_LOST' },
      { operationName: 'Feed', code: expect.stringMatching(/CURSOR_EXPIRED|MESSAGES_LOST/) },
    ]);
  });

  it('leaves nothing between a query and its subscription, and then overrides the position in its variables', async () => {
    const resolver = (events: any, { after }: any) => events.asyncIterator('t', { after });
    const { publisher, publish, subscribe, offline, gaps } = await setUp({ uri, pubsub, resolver });
    await publish(['before']);
    const after = await publisher.position();
    await publish(['between']);

    const feed = await subscribe({ after });
    await feed.has(1);
    await offline(() => publish(['away', 'last']));

    expect([await feed.before(), gaps]).toEqual([['between', 'away'], []]);
  });

  it('keeps a cursor young while the channel stands still', async () => {
    const resume = { maxAgeMs: 4000, positionIntervalMs: 20 };
    const { publish, subscribe, offline, gaps, positions } = await setUp({ uri, pubsub, resume });
    const feed = await subscribe();
    await until(() => positions() > 5);

    await offline(() => publish([1, 'last']));

    expect([await feed.before(), gaps]).toEqual([[1], []]);
  });
});

it('resumes a quiet topic although the channel has been overwritten since its last event', async () => {
  const setting = { pubsub: { channelOptions: { max: 100 } }, resume: { positionIntervalMs: 20 } };
  const { db, server, publish, subscribe, offline, gaps, frames } = await setUp(setting);
  const feed = await subscribe();
  await publish([1]);
  await publish(range(250), 'busy');
  const newest = (await server.pubsub.position()).split('.')[1]!;
  await until(() => cursorOf(frames.at(-1)).includes(newest));
  expect(await db.collection('mubsub').countDocuments({ event: 't' })).toBe(0);

  await offline(() => publish([2, 'last']));

  expect([await feed.before(), gaps]).toEqual([[1, 2], []]);
});

it('resumes on a change-stream channel whose messages have all expired', async () => {
  const { uri, transport } = TRANSPORTS[1];
  const setting = { uri, pubsub: { transport, retentionMs: 1000 }, resume: { positionIntervalMs: 20 } };
  const { db, publish, subscribe, offline, gaps, frames } = await setUp(setting);
  const feed = await subscribe();
  await publish([1]);
  await until(async () => (await db.collection('mubsub').countDocuments()) === 0);
  await until(() => cursorOf(frames.at(-1)).includes('0'.repeat(24)) && feed.values.length > 0);

  await offline(() => publish([2, 'last']));

  expect([await feed.before(), gaps]).toEqual([[1, 2], []]);
});

it('sends positions no more often than the interval, and only to a quiet subscription on a channel that moves', async () => {
  const { server, publish } = await setUp({ resume: { positionIntervalMs: 200 } });
  const frames = rawFrames(server.url, { after: null });
  while (frames.length < 4) await publish([0], 'busy');
  const times = frames.map((frame) => parseInt(cursorOf(frame), 36));
  expect(frames.every(isPosition)).toBe(true);
  expect(Math.min(...times.slice(1).map((time, index) => time - times[index]!))).toBeGreaterThanOrEqual(200);

  await publish([1]);
  await until(() => frames.at(-1).data);
  const count = frames.length;
  await sleep(600);
  await publish(['last']);
  await until(() => frames.length > count);
  expect(frames[count]).toEqual({ data: { feed: 'last' }, extensions: { resume: { cursor: expect.any(String) } } });
});

it('marks a replay by a position before it and one after it', async () => {
  const { server, publish } = await setUp();
  const first = rawFrames(server.url, { after: null });
  await until(() => first.length > 0);
  await publish([1, 2]);

  const frames = rawFrames(server.url, { after: cursorOf(first[0]) });
  await until(() => frames.length === 4);
  const again = rawFrames(server.url, { after: cursorOf(frames[0]) });
  await until(() => again.length === 4);

  for (const each of [frames, again]) {
    expect(each.map(({ data, extensions }) => data?.feed ?? extensions.resume.behind)).toEqual([true, 1, 2, undefined]);
  }
});

it('ends with the code of a gap when there is no onGap', async () => {
  const { publish, subscribe, offline, server } = await setUp({
    pubsub: { channelOptions: { max: 20 } },
    client: { onGap: null },
  });
  const feed = await subscribe();

  await offline(() => publish(range(50)));

  await until(() => feed.errors.length > 0 && server.pubsub.stats().subscribers === 0);
  expect([feed.values, feed.errors]).toEqual([
    [],
    [[{ message: expect.stringContaining('Refetch'), extensions: { code: 'CURSOR_EXPIRED' } }]],
  ]);
  expect(feed.completed).toBe(false);
});

it('catches up by itself after it has fallen too far behind', async () => {
  let runs = 0;
  const resolver = (events: any) => [runs++, events.asyncIterator('t', { bufferSize: 5 })][1];
  const { publisher, subscribe, gaps } = await setUp({ resolver, server: { onNext: () => sleep(1) } });
  const feed = await subscribe();

  await Promise.all([...range(200), 'last'].map((value) => publisher.publish('t', value)));

  expect([await feed.before(), gaps, runs]).toEqual([range(200), [], 2]);
});

it('waits for a server that cannot reach its database', async () => {
  const { db, publish, subscribe, offline, route, gaps, plain } = await setUp();
  const feed = await subscribe();
  const away = await throughProxy(STANDALONE, db, { serverSelectionTimeoutMS: 100 });
  away.proxy.cut({ refuse: true });
  const other = await serve(away.db);
  other.pubsub.on('error', () => {});
  route.port = other.port;
  const refused = new Promise((resolve) =>
    plain.on('message', (message) => message.type === 'error' && resolve(message.payload)),
  );

  await offline(() => publish([1, 'last']));
  expect(await refused).toMatchObject([{ extensions: { code: 'TIMEOUT', resume: 'retry' } }]);
  away.proxy.restore();

  expect([await feed.before(), gaps]).toEqual([[1], []]);
});

it("keeps the server's own hooks, which see no position and cannot lose a cursor", async () => {
  const seen: unknown[] = [];
  const server = {
    context: () => ({ user: 'from context' }),
    onSubscribe: (_: unknown, _id: string, { query }: any) => void seen.push(query),
    onOperation: (_: unknown, _id: string, _payload: unknown, args: any, results: any) =>
      void seen.push([args.contextValue.user, Symbol.asyncIterator in results]),
    onNext: (_: unknown, _id: string, _payload: unknown, _args: unknown, { data }: any) => ({
      data: { feed: `${data.feed}!` },
      extensions: { own: true },
    }),
  };
  const { publish, subscribe, offline } = await setUp({ server });
  const feed = await subscribe();
  await publish([1]);
  await feed.has(1);

  await offline(() => publish([2, 'last']));

  expect(await feed.before('last!')).toEqual(['1!', '2!']);
  expect(feed.results[0]).toEqual({ data: { feed: '1!' }, extensions: { own: true } });
  expect(seen).toEqual([QUERY, ['from context', true], QUERY, ['from context', true]]);
});

it('sends the same bytes as before to a client that does not ask', async () => {
  const db = freshDb();
  const resolver = (events: any, { room }: any) =>
    room ? Promise.reject(new Error('No.')) : events.asyncIterator('t');
  const transcripts = await Promise.all(
    [false as const, { positionIntervalMs: 1 }].map(async (resume) => {
      const { url, pubsub } = await serve(db, { resolver, resume });
      const socket = new WebSocket(`${url.replace('http', 'ws')}/graphql`, 'graphql-transport-ws');
      cleanUp(() => socket.terminate());
      const texts: string[] = [];
      socket.on('message', (data: Buffer) => texts.push(data.toString()));
      socket.on('open', () => socket.send('{"type":"connection_init"}'));
      await until(() => texts.length === 1);
      for (const [id, payload] of [
        { query: '{ ok }' },
        { query: QUERY, variables: { room: 'x' } },
        { query: QUERY },
      ].entries()) {
        socket.send(JSON.stringify({ id: `${id}`, type: 'subscribe', payload }));
        await until(() => texts.length === 3 + 2 * id || pubsub.stats().subscribers > 0);
      }
      await pubsub.ready();
      return { texts, pubsub };
    }),
  );
  await open(db).publish('t', 1);
  for (const { texts, pubsub } of transcripts) {
    await until(() => texts.length === 6);
    await pubsub.close();
    await until(() => texts.length === 7);
  }

  expect(transcripts[1]!.texts).toEqual(transcripts[0]!.texts);
  expect(await db.collection('mubsub_meta').countDocuments()).toBe(0);
});

it('works against a server without withResume, and tells of the gap when it comes from one with it', async () => {
  const { db, server, publish, subscribe, offline, route, gaps } = await setUp();
  const old = await serve(db, { resume: false });
  const stranger = await resumingClient(old.port);
  const [feed, plainFeed] = [await subscribe(), follow(stranger.client)];

  route.port = old.port;
  await offline(() => {});
  await until(() => old.pubsub.stats().subscribers === 2);
  await old.pubsub.ready();
  await publish([1, 2]);
  await feed.has(2);
  expect(gaps).toHaveLength(1);
  route.port = server.port;
  await offline(() => {});
  await until(() => gaps.length === 2);
  await publish(['last']);

  expect([await feed.before(), await plainFeed.before(), stranger.gaps]).toEqual([[1, 2], [1, 2], []]);
  expect(gaps.map(({ code }) => code)).toEqual(['MESSAGES_LOST', 'MESSAGES_LOST']);
});

it('leaves no subscriber behind, and no storage enabled', async () => {
  const { server, publish, subscribe, offline } = await setUp();
  const feed = await subscribe();
  await publish([1]);
  await feed.has(1);
  await offline(() => publish(['last']));
  await feed.before();

  feed.stop();

  await until(() => server.pubsub.stats().subscribers === 0 && feed.completed);
  const { open: scopes, storage } = (globalThis as any)[Symbol.for('graphql-mongodb-events.scopes')];
  expect([scopes, storage.enabled ?? false]).toEqual([0, false]);
});

it('refuses wrong options, and says so when its hook is replaced', async () => {
  const pubsub = open(freshDb());
  expect(() => (withResume as any)({ pubsub })).toThrow(
    failure('INVALID_ARGUMENT', 'withResume({ schema }, { pubsub })'),
  );
  expect(() => withResume({}, {} as any)).toThrow(failure('INVALID_ARGUMENT', 'pubsub is not'));
  expect(() => withResume({}, { pubsub, maxAge: 1 } as any)).toThrow(failure('INVALID_ARGUMENT', '"maxAgeMs"'));
  expect(() => withResume({}, { pubsub, positionIntervalMs: 0 })).toThrow(
    failure('INVALID_ARGUMENT', 'positionIntervalMs'),
  );

  const url = await listen({ ...withResume({ schema: schemaOf(pubsub) }, { pubsub }), onOperation: () => {} });
  const frames = rawFrames(url, { after: null });
  expect((await until(() => frames[0])).errors[0].message).toContain('Pass it to withResume');
});
