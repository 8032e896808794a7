import { readFileSync } from 'node:fs';
import { compileFunction } from 'node:vm';
import { ApolloClient, gql, InMemoryCache } from '@apollo/client';
import { GraphQLWsLink } from '@apollo/client/link/subscriptions';
import { Client as UrqlClient, subscriptionExchange } from '@urql/core';
import { transformSync } from 'esbuild';
import { EventSource } from 'eventsource';
import { createClient as createSseClient } from 'graphql-sse';
import { createClient } from 'graphql-ws';
import WebSocket from 'ws';
import { freePort } from '../../scripts/ports';
import { createResumingClient } from '../../src/client';
import { cleanUp, freshDb, open, range, take, until } from '../support/harness';
import { ask, start } from './support';

/** A server that can be killed and started again at the same address. */
async function setUp(name: string, config: object = {}, pubsubOptions: object = {}) {
  const db = freshDb();
  const publisher = open(db, pubsubOptions);
  await publisher.ready();
  const port = await freePort();
  let server = start(name, db, { resume: true, port, ...config });
  const url = await server.next<string>();
  return {
    url,
    publisher,
    say: async (numbers: number[], room = 'a') => {
      for (const said of numbers) await publisher.publish('said', { room, said });
    },
    subscribers: (count: number) => until(async () => (await ask(server, 'subscribers')) === count),
    shutDown: () => server.process.kill('SIGTERM'),
    restart: async (meanwhile: () => Promise<unknown>) => {
      await server.kill();
      await meanwhile();
      server = start(name, db, { resume: true, port, ...config });
      await server.next();
    },
  };
}

function socketClient(url: string) {
  const frames: any[] = [];
  const client = createResumingClient(
    createClient({
      url: url.replace('http', 'ws'),
      webSocketImpl: WebSocket,
      retryAttempts: Infinity,
      retryWait: async () => {},
      on: { message: (message) => message.type === 'next' && frames.push(message.payload) },
    }),
  );
  cleanUp(() => Promise.resolve(client.dispose()).catch(() => {}));
  return { client, frames };
}

const SAID = 'subscription Said { said(room: "a") }';

/** Each gives the callback what the application's would get, and returns whatever else its client has noticed. */
const CLIENTS = {
  'Apollo Client 4': (client: any, callback: (result: any) => void) => {
    const cache = new InMemoryCache();
    const writes: unknown[] = [];
    const write = cache.write.bind(cache);
    cache.write = (options) => [writes.push(options.result), write(options)][1] as any;
    new ApolloClient({ link: new GraphQLWsLink(client), cache })
      .subscribe({ query: gql(SAID) })
      .subscribe({ next: callback, error: callback });
    return writes;
  },
  urql: (client: any, callback: (result: any) => void) => {
    const exchange = subscriptionExchange({
      forwardSubscription: (request) => ({ subscribe: (sink) => ({ unsubscribe: client.subscribe(request, sink) }) }),
    });
    const passed: unknown[] = [];
    new UrqlClient({ url: '/', exchanges: [exchange] })
      .subscription(SAID, {})
      .subscribe(({ data, error, extensions }) => {
        passed.push(data);
        callback({ data, error, extensions });
      });
    return passed;
  },
};

it.each(Object.entries(CLIENTS))(
  '%s gets each result once, and no position, from a NestJS server that is killed',
  async (_, subscribe) => {
    const { url, say, restart } = await setUp('nest');
    const { client, frames } = socketClient(url);
    const results: any[] = [];
    const noticed = subscribe(client, (result) => results.push(result));
    await until(() => frames.length > 0);
    await say([0, 1]);
    await until(() => results.length === 2);

    await restart(() =>
      say([2])
        .then(() => say([99], 'b'))
        .then(() => say([3])),
    );
    await until(() => frames.filter(({ data }) => !data).length >= 3);
    await say([4]);

    await until(() => results.length >= 5);
    expect(results).toEqual(range(5).map((said) => ({ data: { said } })));
    expect(noticed).toEqual(range(5).map((said) => ({ said })));
  },
);

it('resumes on a server with graphql-ws 5', async () => {
  const { url, say, restart } = await setUp('resuming');
  const { client, frames } = socketClient(url);
  const results = client.iterate({ query: 'subscription { said }' });
  await until(() => frames.length > 0);

  await restart(() => say([1]));

  expect((await results.next()).value).toEqual({ data: { said: 1 } });
});

describe("Yoga's useResume", () => {
  const address = (url: string, field = 'said') => `${url}?query=${encodeURIComponent(`subscription { ${field} }`)}`;

  /** An EventSource as a page would use it. `text` is what it has been sent. */
  function listen(url: string) {
    const seen = { results: [] as any[], others: [] as string[], text: '' };
    const source = new EventSource(url, {
      async fetch(input, init) {
        const response = await fetch(input, init);
        const spy = new TransformStream({
          start: (controller) => controller.enqueue(Buffer.from('retry: 50\n\n')),
          transform: (chunk, controller) =>
            void [(seen.text += Buffer.from(chunk).toString()), controller.enqueue(chunk)],
        });
        return new Response(response.body!.pipeThrough(spy), response);
      },
    });
    cleanUp(() => source.close());
    source.addEventListener('next', ({ data }) => seen.results.push(JSON.parse(data)));
    for (const type of ['message', 'complete']) source.addEventListener(type, () => seen.others.push(type));
    return { seen, source };
  }

  async function read(url: string, init: RequestInit, isEnough: (text: string) => boolean, onOpen = async () => {}) {
    const response = await fetch(url, { ...init, headers: { accept: 'text/event-stream', ...init.headers } });
    await onOpen();
    let text = '';
    for await (const chunk of response.body!.pipeThrough(new TextDecoderStream())) if (isEnough((text += chunk))) break;
    return text;
  }

  it('lets an EventSource resume through a kill and a shutdown, and lets go when that leaves', async () => {
    const { url, say, restart, shutDown, subscribers } = await setUp('resuming');
    const { seen, source } = listen(address(url));
    await until(() => seen.text.includes('id: '));
    await say([0]);
    await until(() => seen.results.length === 1);

    await restart(() => say([1, 2]));
    await until(() => seen.results.length === 3);
    shutDown();
    let tries = 0;
    source.addEventListener('open', () => tries++);
    await until(() => tries >= 2);
    await restart(() => say([3]));

    await until(() => seen.results.length === 4);
    expect([seen.results, seen.others]).toEqual([range(4).map((said) => ({ data: { said } })), []]);
    source.close();
    await subscribers(0);
  });

  it("resumes through a proxy's 502, by the recipe in the docs", async () => {
    const { url, say, restart } = await setUp('resuming');
    const recipe = /```ts\n(declare function show[^]*?)```/.exec(readFileSync('docs/guides/resume.md', 'utf8'))![1]!;
    const [results, sources, statuses]: [unknown[], EventSource[], number[]] = [[], [], []];
    let positions = 0;
    /** A proxy answers 502 while its server is away, upon which an EventSource closes for good. */
    class ProxiedSource extends EventSource {
      constructor(path: string) {
        super(new URL(path, url), {
          async fetch(input, init) {
            const response = await fetch(input, init).catch(() => new Response(null, { status: 502 }));
            statuses.push(response.status);
            return response;
          },
        });
        sources.push(this);
        this.addEventListener('position', () => positions++);
      }
    }
    cleanUp(() => sources.forEach((source) => source.close()));
    const globals = { EventSource: ProxiedSource, show: (result: unknown) => results.push(result) };
    compileFunction(transformSync(recipe, { loader: 'ts' }).code, Object.keys(globals))(...Object.values(globals));
    await until(() => positions > 0);
    await say([0]);
    await until(() => results.length === 1);

    await restart(() => say([1]).then(() => until(() => statuses.includes(502))));
    await until(() => results.length === 2);
    await say([2]);

    await until(() => results.length === 3);
    expect([results, sources.length > 1]).toEqual([range(3).map((said) => ({ data: { said } })), true]);
  });

  describe.each(['POST', 'GET'])('with the client of graphql-sse, by %s', (method) => {
    function sseClient(url: string, frames: unknown[] = []) {
      const byGet = (_: string, { body, ...init }: any) => {
        const { query, extensions = {} } = JSON.parse(body);
        return fetch(`${url}?${new URLSearchParams({ query, extensions: JSON.stringify(extensions) }).toString()}`, {
          ...init,
          method,
        });
      };
      const retry = () => new Promise<void>((resolve) => setTimeout(resolve, 20));
      const on = { message: (frame: unknown) => frames.push(frame) };
      return createSseClient({ url, retry, retryAttempts: Infinity, on, fetchFn: method === 'GET' ? byGet : fetch });
    }
    const query = 'subscription { said }';

    it('serves it as it is, and lets it resume once it is wrapped', async () => {
      const { url, say, restart, subscribers, shutDown } = await setUp('resuming');
      const frames: unknown[] = [];
      const [plain, resuming] = [sseClient(url), createResumingClient(sseClient(url, frames))];
      cleanUp(() => [plain, resuming].forEach((client) => client.dispose()));
      let connections = 0;
      const [plainResults, results] = [
        plain.iterate({ query }),
        resuming.iterate({ query }, { connected: () => connections++ }),
      ];
      await subscribers(2);
      await until(() => frames.length > 0);
      await say([0]);
      expect([await take(plainResults, 1), await take(results, 1)]).toEqual(Array(2).fill([{ data: { said: 0 } }]));
      plain.dispose();

      await restart(() => say([1]));
      expect(await take(results, 1)).toEqual([{ data: { said: 1 } }]);
      shutDown();
      await until(() => connections >= 4);
      await restart(() => say([2]));

      expect(await take(results, 1)).toEqual([{ data: { said: 2 } }]);
    });

    it('tells it of a gap', async () => {
      const { url, say, restart } = await setUp('resuming', {}, { channelOptions: { max: 10 } });
      const [frames, gaps]: unknown[][] = [[], []];
      const client = createResumingClient(sseClient(url, frames), { onGap: ({ code }) => gaps!.push(code) });
      cleanUp(() => client.dispose());
      const results = client.iterate({ query });
      await until(() => frames!.length > 0);

      await restart(() => say(range(20)));
      await until(() => gaps!.length > 0);
      await say([20]);

      expect([await take(results, 1), gaps]).toEqual([[{ data: { said: 20 } }], ['CURSOR_EXPIRED']]);
    });
  });

  it.each([
    ['said', 'CURSOR_EXPIRED'],
    ['throughYoga', 'MESSAGES_LOST'],
  ])('tells the field %s of a gap by an error, and goes on', async (field, code) => {
    const { url, say, restart } = await setUp('resuming', {}, { channelOptions: { max: 10 } });
    const { seen } = listen(address(url, field));
    await until(() => seen.text.includes('id: '));

    await restart(() => say(range(20)));
    await until(() => seen.results.length > 0);
    await say([20]);

    await until(() => seen.results.length > 1);
    expect(seen.results).toEqual([
      { errors: [{ message: expect.stringContaining('Refetch'), extensions: { code } }] },
      { data: { [field]: 20 } },
    ]);
  });

  it('leaves no subscriber for a client that goes before its response has begun', async () => {
    const { url, publisher, subscribers } = await setUp('resuming');
    const [arrived, controller] = [publisher.asyncIterator('hasty'), new AbortController()];
    await publisher.ready();
    fetch(address(url), { headers: { accept: 'text/event-stream', user: 'hasty' }, signal: controller.signal }).catch(
      () => {},
    );
    await arrived.next();

    controller.abort();

    const { seen } = listen(address(url));
    await until(() => seen.text.includes('id: '));
    await subscribers(1);
  });

  it("replays nothing for another user's Last-Event-ID", async () => {
    const { url, say } = await setUp('resuming');
    const idOf = (text: string) => /^id: (.+)\n/m.exec(text)?.[1];
    const id = idOf(await read(address(url), { headers: { user: 'alice' } }, (text) => !!idOf(text)))!;
    await say([1]);
    const firstEvent = (user: string) =>
      read(address(url), { headers: { user, 'last-event-id': id } }, (text) => /data: .+\n/.test(text));

    expect(await firstEvent('alice')).toContain('data: {"data":{"said":1}}');
    expect(await firstEvent('mallory')).toContain('CURSOR_EXPIRED');
  });

  it("adds only ids to Yoga's own events, and nothing to the answer to a POST", async () => {
    const post = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: '{"query":"subscription { said }"}',
    };
    const texts = [];
    for (const resume of [false, true]) {
      const { url, say, subscribers } = await setUp('resuming', { resume });
      const isEnough = (text: string) => text.includes('"said":7}}\n\n');
      const both = Promise.all([read(address(url), {}, isEnough), read(url, post, isEnough)]);
      await subscribers(2);
      await say([-1, -2, 7]);
      texts.push((await both).map((text) => text.replaceAll(/^:\n\n/gm, '')));
    }
    const [[get, posted], [resumingGet, resumingPosted]] = texts as [[string, string], [string, string]];

    expect(resumingPosted).toBe(posted);
    expect(resumingGet).toContain('id: ');
    expect(resumingGet.replaceAll(/^id: .+\n(event: position\ndata:\n\n)?/gm, '')).toBe(get);
    expect(get).toMatch(/Unexpected error[^]*Shown/);
  });
});
