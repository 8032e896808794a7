import { parse, subscribe } from 'graphql';
import { createSharedSubscribe } from '../../../src/graphql';
import { freshDb, next, range, take, until } from '../../support/harness';
import { connectTo, listen, watch } from '../sockets';
import { ownTopics, refusal, setUp } from './api';

const EVENTS = `subscription ($topic: String!, $pattern: Boolean, $after: String) {
  topicEvents(topic: $topic, pattern: $pattern, after: $after) { topic payload cursor publishedAt scheduleKey scheduledFor }
}`;

describe.each([
  ['plain', undefined],
  ['shared', createSharedSubscribe({ shareKey: () => 'all' })],
])('topicEvents with %s execution', (_name, subscribe) => {
  async function serve(...options: Parameters<typeof setUp>) {
    const api = setUp(...options);
    const url = await listen({ schema: api.schema, subscribe });
    const follow = (variables: Record<string, unknown>, user = 'ann') =>
      watch(connectTo(url, { user }), EVENTS, variables);
    const listening = async (count: number) => {
      await until(() => api.pubsub.stats().subscribers === count);
      await api.pubsub.ready();
    };
    return { ...api, url, follow, listening };
  }
  const payloads = async (results: AsyncIterator<any>, count: number) =>
    (await take(results, count)).map(({ data }) => data.topicEvents.payload);

  it('tells which schedule an event is from, and resumes after a cursor', async () => {
    const { pubsub, scheduler, follow } = await serve();
    await scheduler.start();
    const { nextRunAt } = await scheduler.schedule({ key: 'k', topic: 'ann.a', payload: 1, delayMs: 10 });
    const { topicEvents: event } = (await next(follow({ topic: 'ann.a', after: 'earliest' }))).data;
    expect(event).toMatchObject({
      topic: 'ann.a',
      payload: 1,
      scheduleKey: 'k',
      scheduledFor: nextRunAt.toISOString(),
    });

    await pubsub.publish('ann.a', 2n);
    const { data } = await next(follow({ topic: 'ann.a', after: event.cursor }));
    expect(data.topicEvents).toMatchObject({ payload: '2', scheduleKey: null, scheduledFor: null });
  });

  it('gives each user of one pattern only their own topics, replayed and live', async () => {
    const { pubsub, follow, listening } = await serve();
    await Promise.all([pubsub.publish('bob.a', 'bob old'), pubsub.publish('ann.a', 'ann old')]);
    const [ann, bob] = ['ann', 'bob'].map((user) => follow({ topic: '*', pattern: true, after: 'earliest' }, user));
    await listening(2);
    for (const topic of ['bob.b', 'cy.b', 'ann.b', 'bob.c']) await pubsub.publish(topic, topic);
    expect(await payloads(ann!, 2)).toEqual(['ann old', 'ann.b']);
    expect(await payloads(bob!, 3)).toEqual(['bob old', 'bob.b', 'bob.c']);
  });

  it('refuses a topic or a pattern before it subscribes', async () => {
    const authorize = jest.fn(() => false);
    const { pubsub, follow } = await serve({ authorize });
    expect((await next(follow({ topic: 'a*' }))).errors).toEqual(refusal('FORBIDDEN'));
    expect((await next(follow({ topic: 'a*', pattern: true }))).errors).toEqual(refusal('FORBIDDEN'));
    expect(authorize.mock.calls.map(([request]: any) => request)).toEqual([
      { action: 'subscribe', topic: 'a*' },
      { action: 'subscribe', topic: 'a*', pattern: true },
    ]);
    expect(pubsub.stats().subscribers).toBe(0);
  });

  it('ends, rather than skip a message, when authorize fails', async () => {
    const { pubsub, follow, listening, reported } = await serve({
      authorize: async (request, context) =>
        request.topic === 'ann.b' ? Promise.reject(new Error('secret')) : ownTopics(request, context),
    });
    const results = follow({ topic: '*', pattern: true });
    await listening(1);
    await pubsub.publish('ann.b', 1);
    expect((await next(results)).failed).toEqual(refusal('INTERNAL_SERVER_ERROR', /^The server/));
    expect([pubsub.stats().subscribers, reported.length]).toEqual([0, 1]);
  });

  it('says CURSOR_EXPIRED for an overwritten cursor, and BAD_USER_INPUT for a made-up one', async () => {
    const { pubsub, follow } = await serve({}, freshDb(), { channelOptions: { size: 1_000_000, max: 5 } });
    await pubsub.publish('ann.a', 0);
    const { cursor } = await next(pubsub.messages('ann.a', { after: 'earliest' }));
    pubsub.on('gap', () => {});
    for (const n of range(10)) await pubsub.publish('other', n);
    expect((await next(follow({ topic: 'ann.a', after: cursor }))).failed).toEqual(
      refusal('CURSOR_EXPIRED', /Refetch/),
    );
    expect((await next(follow({ topic: 'ann.a', after: cursor.replace(/^\w+/, '0') }))).failed).toEqual(
      refusal('BAD_USER_INPUT', /another channel/, 'after'),
    );
    expect((await next(follow({ topic: 'ann.a', after: 'x' }))).errors).toEqual(
      refusal('BAD_USER_INPUT', /not a cursor/, 'after'),
    );
  });

  it('says MESSAGES_LOST after a gap', async () => {
    const { pubsub, follow, listening } = await serve();
    pubsub.on('gap', () => {});
    const results = follow({ topic: 'ann.a' });
    await listening(1);
    await pubsub.reset({ force: true });
    expect((await next(results)).failed).toEqual(refusal('MESSAGES_LOST', /Refetch/));
  });

  it('lets go of a subscription whose client has left', async () => {
    const { pubsub, url, listening } = await serve();
    const client = connectTo(url, { user: 'ann' });
    watch(client, EVENTS, { topic: 'ann.a' });
    watch(client, EVENTS, { topic: '*', pattern: true });
    await listening(2);
    client.terminate();
    await listening(0);
    expect(pubsub.stats().subscribers).toBe(0);
  });
});

it('asks before each delivery, so that a revoked permission ends at once', async () => {
  let allowed = true;
  const { pubsub, schema } = setUp({ authorize: ({ topic }) => allowed || topic === 'end' });
  const results: any = await subscribe({
    schema,
    document: parse(EVENTS),
    variableValues: { topic: '*', pattern: true },
  });
  await pubsub.publish('a', 1);
  expect((await next<any>(results)).data.topicEvents.payload).toBe(1);
  allowed = false;
  await Promise.all([pubsub.publish('a', 2), pubsub.publish('end', 3)]);
  expect((await next<any>(results)).data.topicEvents.payload).toBe(3);
});
