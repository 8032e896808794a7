import { createPubSub } from 'graphql-yoga';
import { SubscriptionContext } from 'mercurius/lib/subscriber';
import type { Child } from '../../scripts/child';
import { createMercuriusPubSub } from '../../src/adapters/mercurius';
import { createEventTarget } from '../../src/adapters/yoga';
import { failure, freshDb, next, nextEvent, open, range, take, until } from '../support/harness';
import { ask, post, start, subscribeBySocket, subscribeBySse } from './support';

/** Two processes of one application: clients subscribe to the first, and mutate through the second. */
async function startTwo(name: string, config?: object) {
  const db = freshDb();
  const [server, other] = [start(name, db, config), start(name, db, config)];
  const [url, otherUrl] = await Promise.all([server.next<string>(), other.next<string>()]);
  const say = async (room: string, n: number) => {
    expect((await post(otherUrl, `mutation { say(room: "${room}", n: ${n}) }`)).errors).toBeUndefined();
  };
  return { db, server, url, say };
}

function subscribers(server: Child, count: number) {
  return until(async () => (await ask(server, 'subscribers')) === count);
}

async function said(results: AsyncIterator<any>, count: number) {
  return (await take(results, count)).map((result) => result.data.said);
}

describe.each([
  ['GraphQL Yoga', false],
  ['TypeGraphQL 2', true],
])('%s over SSE', (_, typeGraphql) => {
  it('delivers a topic with an id across processes, and a burst, and lets go when the client leaves', async () => {
    const { db, server, url, say } = await startTwo('yoga', { typeGraphql });
    const { results, leave } = await subscribeBySse(url, 'subscription { said(room: "a") }');
    await subscribers(server, 1);
    await say('b', 1);
    await say('a', 0);
    expect(await said(results, 1)).toEqual([0]);

    const pubsub = open(db);
    const burst = said(results, 1000);
    await Promise.all(range(1000).map((n) => pubsub.publish('said:a', n)));
    expect(await burst).toEqual(range(1000));
    leave();
    await subscribers(server, 0);
  });
});

describe("Yoga's createPubSub", () => {
  function setUp() {
    const pubsub = open(freshDb());
    const eventTarget = createEventTarget({ pubsub });
    return { pubsub, eventTarget, yoga: createPubSub<{ n: [any]; ping: [] }>({ eventTarget }) };
  }

  it('hears what is published right after the first pull, with null for no payload', async () => {
    const { yoga } = setUp();
    const first = yoga.subscribe('ping').next();
    yoga.publish('ping');

    expect((await first).value).toBeNull();
  });

  it('keeps a burst from overflowing its queue of 1,024', async () => {
    const { yoga } = setUp();
    const received = take(yoga.subscribe('n'), 20_000);
    for (const n of range(20_000)) yoga.publish('n', n);

    expect(await received).toEqual(range(20_000));
  });

  it("reports a refused payload to 'error'", async () => {
    const { pubsub, yoga } = setUp();
    yoga.publish('n', new Set());

    expect(await nextEvent(pubsub, 'error')).toEqual(failure('INVALID_ARGUMENT', 'a Set'));
  });

  it('takes a listener object, once however often it is added', async () => {
    const { pubsub, eventTarget, yoga } = setUp();
    const heard: unknown[] = [];
    const listener = { handleEvent: (event: CustomEvent) => heard.push([event.type, event.detail]) };
    eventTarget.addEventListener('n', listener);
    eventTarget.addEventListener('n', listener);
    yoga.publish('n', 1);
    await until(() => heard.length > 0);
    eventTarget.removeEventListener('n', listener);

    expect(heard).toEqual([['n', 1]]);
    expect(pubsub.stats().subscribers).toBe(0);
  });
});

describe('Mercurius', () => {
  it('delivers topics and patterns across processes, in order, and lets go when the client leaves', async () => {
    const { server, url, say } = await startTwo('mercurius');
    const listed = subscribeBySocket(url, 'subscription { said(rooms: ["a1", "b1"]) }');
    const matched = subscribeBySocket(url, 'subscription { said(rooms: "a*", pattern: true) }');
    await subscribers(server, 3);
    for (const [n, room] of ['a1', 'b1', 'c1', 'a2', 'a1'].entries()) await say(room, n);

    expect(await said(listed, 3)).toEqual([0, 1, 4]);
    expect(await said(matched, 3)).toEqual([0, 3, 4]);
    await Promise.all([listed.return!(), matched.return!()]);
    await subscribers(server, 0);
  });

  it('tells the client of a gap', async () => {
    const { db, server, url } = await startTwo('mercurius');
    const results = subscribeBySocket(url, 'subscription { said(rooms: "a") }');
    await subscribers(server, 1);
    await open(db).reset({ force: true });

    await expect(results.next()).rejects.toMatchObject([{ message: expect.stringContaining('may have been missed') }]);
    await subscribers(server, 0);
  });

  function setUp(bufferSize?: number) {
    const pubsub = open(freshDb());
    return { pubsub, context: new SubscriptionContext({ pubsub: createMercuriusPubSub({ pubsub, bufferSize }) }) };
  }

  it('ends a subscription that falls bufferSize behind', async () => {
    const { pubsub, context } = setUp(3);
    const failed = nextEvent(await context.subscribe(['a', 'b']), 'error');
    await Promise.all(range(4).map((n) => context.publish({ topic: 'a', payload: { n } })));

    expect(await failed).toEqual(failure('SUBSCRIBER_OVERFLOW'));
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('reports a null payload, which would end the stream, and ends the stream on close', async () => {
    const { pubsub, context } = setUp();
    const values = (await context.subscribe('a'))[Symbol.asyncIterator]();
    const error = nextEvent(pubsub, 'error');
    await Promise.all([null, 0].map((payload) => context.publish({ topic: 'a', payload })));

    expect(await error).toEqual(failure('INVALID_ARGUMENT', 'null payload'));
    expect(await next(values)).toBe(0);
    await pubsub.close();
    expect((await values.next()).done).toBe(true);
  });
});

describe('NestJS', () => {
  it("applies @Subscription's filter across processes, and lets go when the client leaves", async () => {
    const { server, url, say } = await startTwo('nest');
    const results = subscribeBySocket(url, 'subscription { said(room: "a") }');
    await subscribers(server, 1);
    for (const [n, room] of ['a', 'b', 'a'].entries()) await say(room, n);

    expect(await said(results, 2)).toEqual([0, 2]);
    await results.return!();
    await subscribers(server, 0);
  });
});
