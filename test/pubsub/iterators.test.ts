import { getEventListeners } from 'node:events';
import fc from 'fast-check';
import { PubSub } from 'graphql-subscriptions';
import { PubSubAsyncIterator, withFilter } from '../../src';
import { IteratorBuffer } from '../../src/pubsub/iterator-buffer';
import { BufferIterator } from '../../src/pubsub/buffer-iterator';
import { failure, freshDb, heapUsed, next, open, range, take, takeUntilLast, until } from '../support/harness';

const DONE = { done: true, value: undefined };

describe('a slow consumer', () => {
  async function burst(options: object) {
    const pubsub = open(freshDb());
    const stalled = pubsub.asyncIterator('t', { bufferSize: 100, ...options });
    const live = take(pubsub.asyncIterator('t', { bufferSize: 3 }), 2000);
    for (const n of range(2000)) void pubsub.publish('t', n);
    expect(await live).toEqual(range(2000));
    return { pubsub, stalled };
  }

  it('gets what it holds and then an error, while a live one with a tiny buffer gets all', async () => {
    const { pubsub, stalled } = await burst({});

    expect(pubsub.stats().subscribers).toBe(1);
    expect(await take(stalled, 100)).toEqual(range(100));
    await expect(stalled.next()).rejects.toEqual(failure('SUBSCRIBER_OVERFLOW', 'bufferSize'));
    expect(await stalled.next()).toEqual(DONE);
  });

  it.each([
    ['drop-oldest', 1900],
    ['drop-newest', 0],
  ])('can %s', async (overflow, first) => {
    const { pubsub, stalled } = await burst({ overflow });

    expect(await take(stalled, 100)).toEqual(range(100, first));
    expect(pubsub.stats().dropped).toBe(1900);
    await pubsub.publish('t', 'last');
    expect(await takeUntilLast(stalled)).toEqual([]);
  });
});

describe('ending an iterator', () => {
  it('settles a pending next() and releases the subscription, with no message needed', async () => {
    const pubsub = open(freshDb());
    const iterator = pubsub.asyncIterableIterator('idle');
    const pending = [iterator.next(), iterator.next()];
    void iterator.return();

    expect(await Promise.all([...pending, iterator.next()])).toEqual([DONE, DONE, DONE]);
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('works by throw() and by a signal', async () => {
    const pubsub = open(freshDb());
    const controller = new AbortController();
    const pending = pubsub.asyncIterator('t', { signal: controller.signal }).next();
    controller.abort();

    expect(await pending).toEqual(DONE);
    expect(await pubsub.asyncIterator('t', { signal: controller.signal }).next()).toEqual(DONE);
    await expect(pubsub.asyncIterator('t').throw(new Error('mine'))).rejects.toThrow('mine');
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('happens by itself for 10,000 that are dropped unpulled, but not for one that is kept or pulled', async () => {
    const pubsub = open(freshDb());
    const kept = pubsub.asyncIterator('t');
    const pulled = pubsub.asyncIterator('t').next();
    for (let n = 0; n < 10_000; n++) pubsub.asyncIterator('t');
    await until(() => heapUsed() && pubsub.stats().subscribers <= 2);
    await pubsub.publish('t', 1);

    expect([await next(kept), (await pulled).value]).toEqual([1, 1]);
  });

  it('frees what an iterator holds that was pulled, has overflowed and is dropped', async () => {
    const pubsub = open(freshDb());
    const payloads: WeakRef<object>[] = [];
    await pubsub.subscribe('t', (payload: object) => payloads.push(new WeakRef(payload)));
    await (async () => {
      const stalled = pubsub.asyncIterator('t', { bufferSize: 2 });
      void stalled.next();
      for (const n of range(6)) await pubsub.publish('t', { n });
      await until(() => payloads.length === 6 && stalled);
    })();

    expect(await until(() => heapUsed() && payloads[1]!.deref() === undefined)).toBe(true);
  });
});

it('does not give the current message to a subscriber that a callback adds', async () => {
  const pubsub = open(freshDb());
  let added: AsyncIterator<unknown> | undefined;
  await pubsub.subscribe('t', () => (added ??= pubsub.asyncIterator('t')));
  await pubsub.publish('t', 1);
  await until(() => added);
  await pubsub.publish('t', 'last');

  expect(await takeUntilLast(added!)).toEqual([]);
});

it('behaves as a bounded queue under any interleaving of next, return and publish', async () => {
  const steps = fc.array(fc.constantFrom('push', 'push', 'push', 'next', 'next', 'next', 'return'), { maxLength: 30 });
  const policy = fc.constantFrom('error' as const, 'drop-oldest' as const, 'drop-newest' as const);
  const property = fc.asyncProperty(
    steps,
    policy,
    fc.integer({ min: 1, max: 4 }),
    async (actions, overflow, bufferSize) => {
      const buffer = new IteratorBuffer<number>({ bufferSize, bufferBytes: 1e6, overflow, onGap: 'error' });
      const iterator = new BufferIterator(buffer);
      let ends = 0;
      buffer.onEnd = () => ends++;
      const pulls: Promise<unknown>[] = [];
      const expected: unknown[] = [];
      let held: unknown[] = [];
      let ended = false;

      for (const [n, action] of [...actions, 'return'].entries()) {
        if (action === 'push') {
          if (buffer.open) buffer.push(n, {});
          if (ended) continue;
          if (held.length < bufferSize) held.push(n);
          else if (overflow === 'drop-oldest') held = [...held.slice(1), n];
          else if (overflow === 'error') ended = held.push('SUBSCRIBER_OVERFLOW') > 0;
        } else if (action === 'next') {
          pulls.push(
            iterator.next().then(
              ({ done, value }) => (done ? 'done' : value),
              ({ code }) => code,
            ),
          );
        } else {
          void iterator.return();
          [held, ended] = [[], true];
        }
        while (expected.length < pulls.length && (held.length > 0 || ended)) expected.push(held.shift() ?? 'done');
      }
      expect(await Promise.all(pulls)).toEqual(expected);
      expect(ends).toBe(1);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 1000 });
});

describe('withFilter', () => {
  it('passes the resolver arguments on, and lets only a strict true through', async () => {
    const pubsub = open(freshDb());
    const verdicts = [() => true, () => 1, () => Promise.reject(new Error('no')), async () => true, () => null];
    const resolver = withFilter(
      (_root, args) => pubsub.asyncIterator(args.topic),
      (payload, _args, context) => payload === 'last' || context.verdicts[payload](),
    );
    const iterator = resolver(null, { topic: 't' }, { verdicts });
    for (const payload of [...range(5), 'last']) void pubsub.publish('t', payload);

    expect(await takeUntilLast(iterator)).toEqual([0, 3]);
  });

  it('takes an async factory, and ends the subscription when the filter throws', async () => {
    const pubsub = open(freshDb());
    const iterator = await withFilter(
      async () => pubsub.asyncIterator('t'),
      (payload) => payload.a.b,
    )();
    await pubsub.publish('t', {});

    await expect(iterator.next()).rejects.toThrow(TypeError);
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('stops calling an always-false filter on return()', async () => {
    const pubsub = open(freshDb());
    let calls = 0;
    const iterator = withFilter(
      () => pubsub.asyncIterator('t'),
      () => ++calls < 0,
    )();
    const pending = iterator.next();
    await pubsub.publish('t', 1);
    await until(() => calls === 1);
    await iterator.return();

    expect([await pending, await iterator.next(), calls]).toEqual([DONE, DONE, 1]);
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('keeps the heap flat while it rejects a million messages under one pull [slow]', async () => {
    let n = 0;
    const heap: number[] = [];
    const source = { next: async () => ({ done: false as const, value: ++n }) };
    const filter = (value: number) => value % 500_000 === 1 && heap.push(heapUsed()) === 3;

    expect(await next(withFilter(() => source, filter)())).toBe(1_000_001);
    expect(heap[2]! - heap[0]!).toBeLessThan(5 * 2 ** 20);
  });
});

describe('PubSubAsyncIterator', () => {
  it('works over another engine, and unsubscribes from it', async () => {
    const engine = new PubSub();
    const iterator = new PubSubAsyncIterator(engine, ['a', 'b']);
    await engine.publish('a', 1);
    await engine.publish('b', 2);

    expect(await take(iterator, 2)).toEqual([1, 2]);
    await iterator.return();
    await until(() => Object.keys((engine as any).subscriptions).length === 0);
  });

  it('ends when our engine closes', async () => {
    const pubsub = open(freshDb());
    const pending = new PubSubAsyncIterator(pubsub, 't').next();
    await pubsub.close();

    expect(await pending).toEqual(DONE);
  });
});

describe('bufferBytes', () => {
  const large = (n: number) => `${n}`.padEnd(100_000);

  it.each([
    ['error', [0, 1, 2, 'SUBSCRIBER_OVERFLOW']],
    ['drop-newest', [0, 1, 2]],
    ['drop-oldest', [7, 8, 9]],
  ] as const)(
    'bounds what is held, by the policy %s, and never overflows a consumer that does no I/O',
    async (overflow, expected) => {
      const pubsub = open(freshDb());
      const [stalled, prompt] = [1, 2].map(() => pubsub.asyncIterator('t', { bufferBytes: 250_000, overflow }));

      await Promise.all([take(prompt!, 10), ...range(10).map((n) => pubsub.publish('t', large(n)))]);
      await pubsub.close();

      const values = [];
      try {
        for await (const value of stalled!) values.push(parseInt(value));
      } catch (error: any) {
        values.push(error.code);
      }
      expect(values).toEqual(expected);
      expect(() => open(freshDb()).asyncIterator('t', { bufferBytes: 0 })).toThrow('bufferBytes is 0');
    },
  );
});

it('ends any number of iterators by one listener on their signal', async () => {
  const pubsub = open(freshDb());
  const controller = new AbortController();
  const iterators = range(100).map(() => pubsub.asyncIterator('t', { signal: controller.signal }));
  expect(getEventListeners(controller.signal, 'abort')).toHaveLength(1);

  controller.abort();

  expect((await Promise.all(iterators.map((each) => each.next()))).every(({ done }) => done)).toBe(true);
  expect([pubsub.stats().subscribers, getEventListeners(controller.signal, 'abort')]).toEqual([0, []]);
});
