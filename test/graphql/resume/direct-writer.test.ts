import { batchWrites, createSharedSubscribe, withResume } from '../../../src/graphql';
import { freshDb, open, range, until } from '../../support/harness';
import { listen } from '../sockets';
import { follow, resumingClient, schemaOf, setUp } from './support';

it('writes what graphql-ws would write, for any id and any text', async () => {
  const values = ['plain', '"quoted" \\ \u2028 😀', { nested: [null, 1.5] }, null];
  const transcripts = [];
  for (const server of [{}, { onNext: () => {} }]) {
    const { server: served, publish } = await setUp({ server });
    const { client, plain, positions } = await resumingClient(served.port, {}, { generateID: () => '"}\\' });
    const texts: string[] = [];
    plain.on('opened', (socket: any) => socket.on('message', (text: Buffer) => texts.push(text.toString())));
    const feed = follow(client);
    await until(() => positions() > 0);
    await publish([...values, 'last']);
    expect(await feed.before()).toEqual(values);
    transcripts.push(texts.map((text) => text.replace(/"cursor":"[^"]+"/, '')));
  }

  expect(transcripts[0]).toEqual(transcripts[1]);
});

it.each<[string, (options: object, pubsub: any) => object]>([
  [
    'a jsonMessageReplacer',
    (options, pubsub) =>
      withResume(
        { ...options, jsonMessageReplacer: (_: string, value: unknown) => (value === 'secret' ? 'hidden' : value) },
        { pubsub },
      ),
  ],
  [
    'an onNext that was set afterwards',
    (options, pubsub) => ({
      ...withResume(options, { pubsub }),
      onNext: (...parameters: any[]) =>
        parameters[4].data ? { ...parameters[4], data: { feed: 'hidden' } } : undefined,
    }),
  ],
])('leaves every result to %s', async (_, optionsOf) => {
  const pubsub = open(freshDb());
  const url = await listen(optionsOf({ schema: schemaOf(pubsub) }, pubsub));
  const { client, positions } = await resumingClient(Number(new URL(url).port));
  const feed = follow(client);
  await until(() => positions() > 0);

  await Promise.all(range(3).map(() => pubsub.publish('t', 'secret')));

  await feed.has(3);
  expect(feed.values).toEqual(['hidden', 'hidden', 'hidden']);
});

it.each([
  ['alone', {}],
  [
    'with shared execution and batched writes',
    { server: { subscribe: createSharedSubscribe({ shareKey: () => 'all' }) }, prepare: batchWrites },
  ],
])('waits for a client that does not read, which then catches up, %s', async (_, more) => {
  const resolver = (pubsub: any) => pubsub.asyncIterator('t', { bufferSize: 20 });
  const { server, publisher, subscribe, gaps } = await setUp({ resolver, ...more });
  // The proxy would take all that it is sent.
  const direct = await resumingClient(0, {}, { url: `ws://127.0.0.1:${server.port}/graphql` });
  const opened = new Promise<any>((resolve) => direct.plain.on('opened', resolve));
  const stalled = follow(direct.client);
  await until(() => direct.positions() > 0);
  const other = await subscribe();
  const socket = await opened;
  socket.pause();

  const text = 'x'.repeat(100_000);
  for (const n of range(300)) {
    await publisher.publish('t', { n, text });
    await other.has(n + 1);
  }
  expect(server.pubsub.stats().subscribers).toBe(1);
  socket.resume();
  await publisher.publish('t', 'last');

  for (const feed of [stalled, other]) expect((await feed.before()).map(({ n }) => n)).toEqual(range(300));
  expect([gaps, direct.gaps]).toEqual([[], []]);
});
