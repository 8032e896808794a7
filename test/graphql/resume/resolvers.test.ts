import { EventEmitter, on } from 'node:events';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { withFilter as theirWithFilter } from 'graphql-subscriptions';
import { PubSubAsyncIterator, withFilter } from '../../../src';
import { open, range, until } from '../../support/harness';
import { cursorOf, follow, rawFrames, type Resolver, serve, setUp } from './support';

const COUNT = 36;
const isEven = (n: number) => n % 2 === 0;
const all = range(COUNT);
const evens = all.filter(isEven);

/** A resolver that is a generator over the topic. */
const over =
  (generate: (source: AsyncIterableIterator<any>) => AsyncIterable<unknown>): Resolver =>
  (pubsub) =>
    generate(pubsub.asyncIterator('t'));

async function* gather(source: AsyncIterable<number>, size: number) {
  let batch = [];
  for await (const n of source) {
    if (batch.push(n) < size) continue;
    yield batch;
    batch = [];
  }
}

/**
 * Publishes the numbers in runs. The socket is dropped after every few results, and also after a position that has
 * passed every message so far. The values that follow the numbers flush whatever a wrapper holds.
 */
async function throughDrops(resolver: Resolver, isDone: (values: any[]) => boolean) {
  const all = await setUp({ resolver, resume: { positionIntervalMs: 5 } });
  const { publisher, frames, client, gaps } = all;
  let results = 0;
  const feed = await all.subscribe(undefined, () => ++results % 5 === 0 && client.terminate());
  for (let n = 0; n < COUNT; n += 4) {
    await Promise.all(range(4, n).map((value) => publisher.publish('t', value)));
    await publisher.publish('other', 0);
    const newest = (await publisher.position()).split('.')[1]!;
    await until(() => cursorOf(frames.at(-1)).includes(newest) || cursorOf(frames.at(-1)) === 'unknown');
    if (n % 8 === 0) await all.offline(() => {});
  }
  for (let n = COUNT; !isDone(feed.values) && gaps.length === 0 && n < 3 * COUNT; n++) await publisher.publish('t', n);
  await until(() => isDone(feed.values) || gaps.length > 0);
  return { ...all, feed };
}

it.each<[string, Resolver, unknown[]]>([
  ['asyncIterator', (pubsub) => pubsub.asyncIterator('t'), all],
  ['several topics', (pubsub) => pubsub.asyncIterableIterator(['u', 't']), all],
  ['a pattern', (pubsub) => pubsub.asyncIterator('?', { pattern: true }), all],
  ['PubSubAsyncIterator', (pubsub) => new PubSubAsyncIterator(pubsub, 't'), all],
  ['our withFilter', (pubsub) => withFilter(() => pubsub.asyncIterator('t'), isEven)(), evens],
  [
    'withFilter of graphql-subscriptions, async',
    (pubsub) =>
      theirWithFilter<any>(
        () => pubsub.asyncIterator('t'),
        (n) => sleep(1, isEven(n)),
      )(),
    evens,
  ],
  ['an async resolver', (pubsub) => sleep(5).then(() => pubsub.asyncIterator('t')), all],
  [
    'a generator that waits, filters and maps messages',
    async function* (pubsub) {
      await sleep(5);
      for await (const { payload } of pubsub.messages('t')) if (isEven(payload)) yield `#${payload}`;
    },
    evens.map((n) => `#${n}`),
  ],
  [
    'a generator that starts with a snapshot',
    async function* (pubsub) {
      yield 'snapshot';
      yield* pubsub.asyncIterator('t');
    },
    ['snapshot', ...all],
  ],
  [
    'a wrapper with three results for a message',
    over(async function* (source) {
      for await (const n of source) yield* [`${n}a`, `${n}b`, `${n}c`];
    }),
    all.flatMap((n) => [`${n}a`, `${n}b`, `${n}c`]),
  ],
  [
    'a wrapper that gathers three for a result',
    over((source) => gather(source, 3)),
    range(COUNT / 3).map((n) => range(3, 3 * n)),
  ],
  [
    'a wrapper that gathers six and gives them one by one',
    over(async function* (source) {
      for await (const batch of gather(source, 6)) yield* batch;
    }),
    all,
  ],
  [
    'a wrapper that runs three behind',
    over(async function* (source) {
      const held = [];
      for await (const n of source) if (held.push(n) > 3) yield held.shift();
    }),
    all,
  ],
])('gives each result once and in order with %s', async (_, resolver, expected) => {
  const { feed, gaps } = await throughDrops(resolver, (values) => values.length >= expected.length);

  expect({ values: feed.values.slice(0, expected.length), gaps, errors: feed.errors }).toEqual({
    values: expected,
    gaps: [],
    errors: [],
  });
});

function pump(start: (push: (value: unknown) => void) => unknown) {
  let cancelled = false;
  return new ReadableStream({
    start: (controller) => void start((value) => cancelled || controller.enqueue(value)),
    cancel: () => void (cancelled = true),
  });
}

async function drain(source: AsyncIterable<unknown>, push: (value: unknown) => void) {
  for await (const value of source) push(value);
}

it.each<[string, (other: any) => Resolver]>([
  [
    'a wrapper that asks for the next message early',
    () =>
      over(async function* (source) {
        for (let early = source.next(); ;) {
          const { value, done } = await early;
          if (done) return;
          early = source.next();
          yield value;
        }
      }),
  ],
  ['a stream that reads ahead', () => over((source) => Readable.from(source, { highWaterMark: 16 }))],
  ['a pump into a buffer', () => (pubsub) => pump((push) => drain(pubsub.asyncIterator('t'), push))],
  [
    'two iterators that are merged',
    () => (pubsub) => pump((push) => ['u', 't'].map((topic) => drain(pubsub.asyncIterator(topic), push))),
  ],
  ['a callback subscription', () => (pubsub) => pump((push) => pubsub.subscribe('t', push))],
  ['an iterator of another instance', (other) => () => other.pubsub.asyncIterator('t')],
])('says that it cannot know the place with %s, and is live by then', async (_, resolverOf) => {
  const other: any = {};
  const { db, publish, subscribe, offline, gaps } = await setUp({ resolver: resolverOf(other) });
  other.pubsub = open(db);
  await other.pubsub.subscribe('t', () => {});
  const feed = await subscribe();
  await publish([1, 2]);
  await feed.has(2);

  await offline(() => publish([3]));
  await until(() => gaps.length > 0);
  await publish([4, 'last']);

  // The third may still have been on its way to the server.
  expect((await feed.before()).filter((n) => n !== 3)).toEqual([1, 2, 4]);
  expect(gaps).toEqual([{ operationName: 'Feed', code: 'MESSAGES_LOST' }]);
});

it('tells of a gap when a replay leads the resolver to a second iterator, whose messages were missed', async () => {
  const resolver = async function* (pubsub: any) {
    for await (const topic of pubsub.asyncIterator('t')) yield* pubsub.asyncIterator(topic);
  };
  const { publish, subscribe, offline, gaps } = await setUp({ resolver });
  await subscribe();

  await offline(() => publish(['u']).then(() => publish(['missed'], 'u')));

  expect(await until(() => gaps[0])).toMatchObject({ code: 'MESSAGES_LOST' });
});

it.each([
  ['ends before it asks for a message', ['the final state'], true],
  ['has more to say than before', ['state', 'more state'], false],
])('withholds no snapshot from a resolver that now %s', async (_, later, ends) => {
  let snapshot = ['state'];
  const resolver = async function* (pubsub: any) {
    yield* snapshot;
    if (snapshot !== later || !ends) yield* pubsub.asyncIterator('t');
  };
  const { subscribe, offline, gaps } = await setUp({ resolver });
  const feed = await subscribe();

  await offline(() => (snapshot = later));

  await until(() => gaps.length > 0 && feed.completed === ends);
  expect(feed.values).toEqual(['state', ...later]);
});

it('lets a resolver complete or fail by itself, also in a replay', async () => {
  const resolver = async function* (pubsub: any, { room }: any) {
    for await (const value of pubsub.asyncIterator('t')) {
      if (value === 'end' && room) throw new Error('Its own.');
      if (value === 'end') return;
      yield value;
    }
  };
  const { publish, subscribe, offline } = await setUp({ resolver });
  const [ending, failing] = [await subscribe(), await subscribe({ room: 'fails' })];

  await offline(() => publish([1, 'end', 2]));

  await until(() => ending.completed && failing.errors.length > 0);
  expect([ending.values, failing.values, failing.errors]).toEqual([[1], [1], [[{ message: 'Its own.' }]]]);
});

it("passes on the error of a resolver's own after that has expired", async () => {
  const resolver = (pubsub: any, { after }: any) => pubsub.asyncIterator('t', { after });
  const { publisher, client, gaps } = await setUp({ resolver });
  const after = await publisher.position();
  await publisher.reset({ force: true });

  const feed = follow(client, { after });

  expect([await until(() => feed.errors[0]), gaps]).toMatchObject([[{ extensions: { code: 'CURSOR_EXPIRED' } }], []]);
});

it('leaves a stream plain that has none of our iterators', async () => {
  const emitter = new EventEmitter();
  const { client, frames } = await setUp({ resolver: () => on(emitter, 'event') });
  const feed = follow(client);
  await until(() => emitter.listenerCount('event') > 0);

  emitter.emit('event', 1);

  await feed.has(1);
  expect(frames).toEqual([{ data: { feed: [1] } }]);
});

it('does not end an iterator that its first subscriber has started for all', async () => {
  const emitter = new EventEmitter();
  let started = false;
  const resolver = (pubsub: any) => {
    if (!started) void drain(pubsub.asyncIterator('t'), (value) => emitter.emit('event', value));
    started = true;
    return on(emitter, 'event');
  };
  const { client, subscribe, publish } = await setUp({ resolver });
  const first = await subscribe();
  const second = follow(client);
  await until(() => emitter.listenerCount('event') === 2);
  first.stop();
  await until(() => emitter.listenerCount('event') === 1);

  await publish([1]);

  await second.has(1);
  expect(second.values).toEqual([[1]]);
});

it('resumes a filter that has refused everything while the channel was overwritten', async () => {
  const resolver = (pubsub: any) =>
    theirWithFilter<any>(
      () => pubsub.asyncIterator('t'),
      (value) => typeof value === 'string',
    )();
  const setting = { resolver, pubsub: { channelOptions: { max: 40 } }, resume: { positionIntervalMs: 5 } };
  const { publisher, publish, subscribe, offline, gaps, frames } = await setUp(setting);
  const feed = await subscribe();

  for (const [topic, value] of [
    ['other', 'one'],
    ['t', 'two'],
  ]) {
    await publish([0]);
    await publish(range(60), topic);
    const newest = (await publisher.position()).split('.')[1]!;
    await until(() => cursorOf(frames.at(-1)).split(':')[5]!.includes(newest));
    await offline(() => publish([value]));
    await feed.before(value);
  }

  expect([feed.values, gaps]).toEqual([['one', 'two'], []]);
});

it('sends a snapshot again, with a gap, if it has changed, since the resolver takes it for known', async () => {
  let version = 0;
  const resolver = async function* (pubsub: any) {
    const changes = pubsub.asyncIterator('t');
    const snapshot = version;
    yield `snapshot ${snapshot}`;
    for await (const change of changes) if (change > snapshot) yield change;
  };
  const { publish, subscribe, offline, gaps } = await setUp({ resolver });
  const feed = await subscribe();

  await offline(() => publish([++version, ++version]));
  await until(() => gaps.length > 0);
  await publish([++version]);

  expect(await feed.before(3)).toEqual(['snapshot 0', 'snapshot 2']);
});

it('tells of a gap if the channel has overwritten a part of what a wrapper had gathered', async () => {
  const setting = { resolver: over((source) => gather(source, 2)), pubsub: { channelOptions: { max: 10 } } };
  const { publish, subscribe, offline, gaps } = await setUp(setting);
  const feed = await subscribe();
  await publish([1, 2, 3, 4]);
  await feed.has(2);

  await offline(() => publish(range(7, 5)));

  await until(() => gaps.length > 0);
  expect(feed.values).toEqual([
    [1, 2],
    [3, 4],
  ]);
});

it('tells a callback subscription of a gap and of a shutdown while it is connected', async () => {
  const { server, publisher } = await setUp({ resolver: (pubsub) => pump((push) => pubsub.subscribe('t', push)) });
  const frames = rawFrames(server.url, { after: null });
  await until(() => frames.length > 0);

  await publisher.reset({ force: true });
  await until(() => frames.length > 1);
  await server.pubsub.close();

  await until(() => frames.length > 2);
  expect(frames.slice(1)).toMatchObject([
    { extensions: { resume: { gap: { code: 'MESSAGES_LOST' } } } },
    { failed: [{ extensions: { resume: 'retry' } }] },
  ]);
});

it('skips nothing if its server shuts down while a wrapper is given its last messages again', async () => {
  let closing = false;
  const resolver = async function* (pubsub: any) {
    for await (const n of pubsub.asyncIterator('t')) {
      // By then the new message waits beside the first of those that are read again.
      if (closing) await until(() => pubsub.stats().delivered >= 2).then(() => pubsub.close());
      if (n > 0) yield* [`${n}a`, `${n}b`];
    }
  };
  const { db, server, publish } = await setUp({ resolver });
  const first = rawFrames(server.url, { after: null });
  await until(() => first.length > 0);
  await publish([0, 0, 0, 1, 2]);
  await until(() => first.length === 5);
  closing = true;

  const frames = rawFrames((await serve(db, { resolver })).url, { after: cursorOf(first[1]) });

  await until(() => frames.some(({ failed }) => failed));
  expect(frames).toMatchObject([{ failed: [{ extensions: { code: 'CLOSED' } }] }]);
});

it('opens the subscriptions that meet a new process one by one', async () => {
  const opening = { now: 0, most: 0 };
  const { subscribe } = await setUp({
    resolver: async (pubsub) => {
      opening.most = Math.max(opening.most, ++opening.now);
      await Promise.resolve();
      opening.now--;
      return pubsub.asyncIterableIterator('t');
    },
  });

  await Promise.all(Array.from({ length: 20 }, () => subscribe()));

  expect(opening.most).toBe(1);
});
