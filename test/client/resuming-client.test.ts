import { once } from 'node:events';
import { createServer } from 'node:net';
import { gzipSync } from 'node:zlib';
import { build } from 'esbuild';
import { createClient } from 'graphql-ws';
import { WebSocket } from 'ws';
import { freePort } from '../../scripts/ports';
import { createResumingClient } from '../../src/client';
import { follow, QUERY, resumingClient, setUp } from '../graphql/resume/support';
import { cleanUp, next, take, until } from '../support/harness';

it('replaces a socket that has gone silent, and keeps one that is only quiet', async () => {
  const { publish, subscribe, proxy, plain, gaps } = await setUp({ client: { pingIntervalMs: 300 } });
  const feed = await subscribe();
  const counts = { pongs: 0, connections: 0 };
  plain.on('pong', () => counts.pongs++);
  plain.on('connected', () => counts.connections++);
  await until(() => counts.pongs >= 2);
  expect(counts.connections).toBe(0);

  proxy.halfOpen();
  await publish([1, 'last']);

  expect([await feed.before(), gaps, counts.connections]).toEqual([[1], [], 1]);
});

it('keeps trying while connections are refused, where graphql-ws alone gives up', async () => {
  const { publish, subscribe, proxy, plain, gaps } = await setUp();
  const feed = await subscribe();
  let refusals = 0;
  plain.on('error', () => refusals++);

  proxy.cut({ refuse: true });
  await publish([1, 'last']);
  await until(() => refusals >= 3);
  proxy.restore();

  expect([await feed.before(), gaps]).toEqual([[1], []]);
  const closed = new Promise((resolve) => plain.on('closed', resolve));
  feed.stop();
  expect(await closed).toMatchObject({ code: 1000 });
});

it('sends a query once, and passes on its result and its failure', async () => {
  const { client } = await setUp();
  const nowhere = await resumingClient(await freePort());

  expect(await take(client.iterate({ query: '{ ok }' }), 1)).toEqual([{ data: { ok: true } }]);
  await expect(next(client.iterate({ query: '{ unknown }' }))).rejects.toMatchObject([
    { message: expect.stringContaining('unknown') },
  ]);
  await expect(next(nowhere.client.iterate({ query: '{ ok }' }))).rejects.toMatchObject({ type: 'error' });
});

it('resumes what it iterates, and ends it while it waits', async () => {
  const { server, client, publish, offline, positions } = await setUp();
  const results = client.iterate({ query: QUERY });
  await until(() => positions() > 0);

  await offline(() => publish([1, 2]));

  expect(await take(results, 2)).toEqual([{ data: { feed: 1 } }, { data: { feed: 2 } }]);
  const waiting = results.next();
  await results.return!();
  expect((await waiting).done).toBe(true);
  await until(() => server.pubsub.stats().subscribers === 0);
});

it.each(['stopped', 'disposed of'])(
  'completes, and does not come back, when it is %s between two tries',
  async (how) => {
    const { server, client, plain, subscribe } = await setUp();
    const feed = await subscribe();
    const turnedAway = new Promise((resolve) => plain.on('message', ({ type }) => type === 'error' && resolve(type)));
    await Promise.all([turnedAway, server.pubsub.close()]);
    const timers = () => process.getActiveResourcesInfo().filter((name) => name === 'Timeout').length;
    const before = timers();

    if (how === 'stopped') feed.stop();
    else void Promise.resolve(client.dispose()).catch(() => {});

    expect(timers()).toBe(before - 1);
    await until(() => feed.completed);
    expect(feed.errors).toEqual([]);
  },
);

it('passes on the end of a socket that graphql-ws may not retry', async () => {
  const { server } = await setUp();
  const { client, proxy, positions } = await resumingClient(server.port, {}, { retryAttempts: 0 });
  const feed = follow(client);
  await until(() => positions() > 0);

  proxy.cut();

  expect(await until(() => feed.errors[0])).toMatchObject({ code: 1006 });
});

it('refuses what is no client, and unknown options', () => {
  const client = createClient({ url: 'ws://127.0.0.1:1', webSocketImpl: WebSocket });

  expect(() => createResumingClient({ url: 'ws://127.0.0.1:1' } as any)).toThrow('createClient()');
  for (const options of [{ ongap: () => {} }, { onGap: 'refetch' }, { pingIntervalMs: 0 }]) {
    expect(() => createResumingClient(client, options as any)).toThrow('The options of createResumingClient are');
  }
});

it('bundles for a browser from its own files alone, in under 2 kB', async () => {
  const options = { bundle: true, minify: true, format: 'esm', platform: 'browser', metafile: true } as const;
  const { outputFiles, metafile } = await build({ ...options, entryPoints: ['src/client/index.ts'], write: false });

  expect(Object.keys(metafile.inputs).filter((path) => !path.startsWith('src/client/'))).toEqual([]);
  expect(gzipSync(outputFiles[0]!.contents).length).toBeLessThan(2000);
});

it("gives up a handshake that is never answered, on a socket like a browser's", async () => {
  const { server, publish } = await setUp();
  class BrowserSocket extends WebSocket {
    constructor(url: string, protocol: string) {
      super(url, protocol);
      Object.assign(
        this.on('error', () => {}),
        { terminate: undefined },
      );
    }
  }
  const remote = await resumingClient(server.port, { pingIntervalMs: 300 }, { webSocketImpl: BrowserSocket });
  const feed = follow(remote.client);
  await until(() => remote.positions() > 0);
  const mute = createServer((socket) => {
    cleanUp(() => socket.destroy());
    remote.route.port = server.port;
  });
  cleanUp(() => mute.close());
  await once(mute.listen((remote.route.port = await freePort()), '127.0.0.1'), 'listening');

  await remote.offline(() => publish([1, 'last']));

  expect(await feed.before()).toEqual([1]);
});

it('ends with the error of an onGap that fails', async () => {
  const { publisher, subscribe } = await setUp({ client: { onGap: () => Promise.reject(new Error('No refetch.')) } });
  const feed = await subscribe();

  await publisher.reset({ force: true });

  expect(await until(() => feed.errors[0])).toEqual(new Error('No refetch.'));
});
