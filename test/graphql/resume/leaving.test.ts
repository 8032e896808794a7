// A generator's `return()` waits behind its `next()`, which on a quiet topic never comes.
import { EventEmitter, on } from 'node:events';
import { deferred } from '../../../src/base/async';
import { createSharedSubscribe } from '../../../src/graphql';
import { next, range, until } from '../../support/harness';
import { openQueues } from '../../support/scheduling';
import { follow, type Resolver, setUp } from './support';

it.each([
  ['alone', {}],
  ['with shared execution', { subscribe: createSharedSubscribe({ shareKey: () => 'all' }) }],
])('ends the generators and subscribers of clients that leave a quiet topic, %s', async (_, options) => {
  let finished = 0;
  const resolver: Resolver = async function* (pubsub) {
    try {
      for await (const value of pubsub.asyncIterator('t')) yield value;
    } finally {
      finished++;
    }
  };
  const { server, subscribe, publish } = await setUp({ resolver, server: options });
  const feeds = [];
  while (feeds.length < 5) feeds.push(await subscribe());
  await publish([1]);
  await Promise.all(feeds.map((feed) => feed.has(1)));
  while (feeds.length < 10) feeds.push(await subscribe());
  expect(server.pubsub.stats().subscribers).toBe(10);

  for (const feed of feeds) feed.stop();

  await until(() => finished === 10);
  expect(server.pubsub.stats().subscribers).toBe(0);
});

it('ends a generator whose client has left before it made its iterator', async () => {
  const [started, admitted, finished] = [deferred(), deferred(), deferred()];
  const { server, client } = await setUp({
    resolver: async function* (pubsub) {
      started.resolve();
      await admitted.promise;
      yield* pubsub.asyncIterator('t');
      finished.resolve();
    },
  });
  const feed = follow(client);
  await started.promise;
  const answer = client.iterate({ query: '{ ok }' });
  feed.stop();
  // The server handles a socket's messages in order.
  await Promise.all([next(answer), next(client.iterate({ query: '{ ok }' }))]);

  admitted.resolve();

  await finished.promise;
  expect(server.pubsub.stats().subscribers).toBe(0);
});

it('ends a generator that watches a job which does not change', async () => {
  let isFinished = false;
  const { db, server, client } = await setUp({
    resolver: async function* () {
      try {
        for await (const { state } of queues.watch(job!.id)) yield state;
      } finally {
        isFinished = true;
      }
    },
  });
  const queues = openQueues(db, { pubsub: server.pubsub });
  await queues.bind('q', 'job');
  const [job] = await queues.publish('job');
  const feed = follow(client);
  await feed.has(1);

  feed.stop();

  await until(() => isFinished);
  expect(feed.values).toEqual(['waiting']);
});

it('leaves an iterator alone that the first resolver made for all subscribers', async () => {
  const hub = new EventEmitter();
  let pump: Promise<void> | undefined;
  let runs = 0;
  const resolver: Resolver = (pubsub) => {
    pump ??= (async () => {
      for await (const value of pubsub.asyncIterator('t')) hub.emit('value', value);
    })();
    const values = on(hub, 'value');
    runs++;
    return (async function* () {
      for await (const [value] of values) yield value;
    })();
  };
  const { client, subscribe, publish } = await setUp({ resolver });
  const first = await subscribe();

  first.stop();
  const second = follow(client);
  await until(() => runs === 2);
  await publish([...range(2), 'last']);

  expect(await second.before()).toEqual(range(2));
});
