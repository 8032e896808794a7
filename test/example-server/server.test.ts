import { once } from 'node:events';
import { get } from 'node:http';
import { MongoClient } from 'mongodb';
import { WebSocket } from 'ws';
import { Scheduler, WorkQueues } from '../../src';
import { connectTo, watch } from '../graphql/sockets';
import { cleanUp, connect, next, open, range, STANDALONE } from '../support/harness';
import { post, ServerProcess } from './server-process';

const PING = '{ __typename }';

/** One server for a group of tests, on a database of its own. */
function useServer(name: string, env: Record<string, string> = {}) {
  const server = { url: '', database: `example_${name}_${process.pid}` };
  const uri = STANDALONE.replace('/?', `/${server.database}?`);
  let running: ServerProcess;
  beforeAll(async () => {
    running = new ServerProcess({ MONGODB_URI: uri, ...env });
    server.url = await running.url();
  });
  afterAll(async () => {
    await running.stop();
    const client = new MongoClient(uri);
    await client.db().dropDatabase();
    await client.close();
  });
  return server;
}

/** The status of a WebSocket handshake. */
function upgrade(url: string, headers: Record<string, string>) {
  const socket = new WebSocket(`${url.replace('http', 'ws')}/graphql`, 'graphql-transport-ws', { headers });
  cleanUp(() => socket.terminate());
  return new Promise((resolve) => {
    socket.on('upgrade', ({ statusCode }) => resolve(statusCode));
    socket.on('unexpected-response', (_request, { statusCode }) => resolve(statusCode));
    socket.on('error', resolve);
  });
}

describe('with no token', () => {
  const server = useServer('open');

  it('is healthy', async () => {
    expect(await (await fetch(`${server.url}/health`)).json()).toEqual({ status: 'ok' });
  });

  it('serves the dashboard', async () => {
    expect(await (await fetch(`${server.url}/dashboard?api=session`)).json()).toMatchObject({ access: 'write' });
  });

  it('feeds its queue worker from a recurring schedule, which clients cannot change', async () => {
    const pubsub = open(connect(STANDALONE, server.database));
    const reports = watch(
      connectTo(server.url),
      'subscription { topicEvents(topic: "system.report", after: "earliest") { payload } }',
    );
    expect(await new Scheduler({ pubsub, queues: new WorkQueues({ pubsub }) }).trigger('report')).toBe(true);
    expect((await next(reports)).data.topicEvents.payload).toEqual({ schedules: 1, worker: expect.any(Number) });
    expect((await post(server.url, 'mutation { cancelSchedule(key: "report") }')).errors[0].extensions).toEqual({
      code: 'FORBIDDEN',
    });
    const change = 'mutation { changeSchedule(key: "report", action: CANCEL) { done } }';
    expect((await post(server.url, change)).errors[0].extensions).toEqual({ code: 'FORBIDDEN' });
  });

  it('answers bad input with its code and no stack', async () => {
    const { errors } = await post(server.url, 'mutation { scheduleTopic(topic: "a", cron: "0 9 * *") { key } }');
    expect(errors[0].extensions).toEqual({ code: 'BAD_USER_INPUT', argument: 'cron' });
    const response = await fetch(`${server.url}/graphql`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: '{',
    });
    expect([response.status, await response.json()]).toEqual([
      400,
      { errors: [{ message: expect.stringContaining('JSON') }] },
    ]);
  });

  it('refuses other origins, and other host names', async () => {
    const { host, port } = new URL(server.url);
    const rebound = { host: `other.test:${port}`, origin: `http://other.test:${port}` };
    expect(await upgrade(server.url, { origin: `http://${host}` })).toBe(101);
    for (const headers of [
      { origin: 'http://other.test' },
      { origin: 'http://127.0.0.1:1' },
      { origin: 'null' },
      { origin: 'http://other.test', 'x-forwarded-host': 'other.test' },
      rebound,
    ] as Record<string, string>[]) {
      expect(await upgrade(server.url, headers)).toBe(403);
      const [response] = await once(get(`${server.url}/graphql?query=${PING}`, { headers, agent: false }), 'response');
      expect(response.resume().statusCode).toBe(403);
    }
  });

  it('limits bodies, frames and documents', async () => {
    const variables = { padding: 'x'.repeat(600_000) };
    expect(await post(server.url, PING, variables)).toMatchObject({
      status: 413,
      errors: [{ message: expect.stringContaining('524288') }],
    });
    expect((await next(watch(connectTo(server.url), PING, variables))).failed.code).toBe(1009);

    const long = `{ ${range(400)
      .map((n) => `a${n}: __typename`)
      .join(' ')} }`;
    expect((await post(server.url, long)).errors[0].message).toContain('1000 tokens');
    expect((await next(watch(connectTo(server.url), long))).failed[0].message).toContain('1000 tokens');
  });

  it('limits the subscriptions of a socket, and keeps those that it has', async () => {
    const client = connectTo(server.url);
    const all = range(21).map(() =>
      watch(client, 'subscription { topicEvents(topic: "many", after: "earliest") { payload } }'),
    );
    expect((await next(all.pop()!)).failed[0].extensions.code).toBe('TOO_MANY_SUBSCRIPTIONS');
    await post(server.url, 'mutation { publishTopic(topic: "many", payload: 1) }');
    for (const results of all) expect((await next(results)).data.topicEvents.payload).toBe(1);
  });
});

describe('with API_TOKEN', () => {
  const server = useServer('locked', { API_TOKEN: 'right' });

  it('shows the dashboard only with the token', async () => {
    const statusWith = async (query: string) => (await fetch(`${server.url}/dashboard${query}`)).status;

    expect(await Promise.all(['', '?token=wrong', '?token=' + 'right'].map(statusWith))).toEqual([403, 403, 200]);
  });

  it.each([undefined, 'Bearer wrong', 'right', 'Bearer '])('refuses the authorization %j', async (authorization) => {
    const credentials = authorization ? { authorization } : undefined;
    expect((await post(server.url, PING, {}, credentials)).status).toBe(401);
    expect((await next(watch(connectTo(server.url, credentials), PING))).failed.code).toBe(4403);
  });

  it('accepts the origin that a proxy has forwarded, and no other', async () => {
    const forwarded = { 'x-forwarded-host': 'app.test, inner.test' };
    expect(await upgrade(server.url, { ...forwarded, origin: 'https://app.test' })).toBe(101);
    expect(await upgrade(server.url, { ...forwarded, origin: 'https://other.test' })).toBe(403);
  });

  it('takes the token over HTTP and WebSocket, and needs none for /health', async () => {
    const credentials = { authorization: 'Bearer right' };
    expect((await post(server.url, PING, {}, credentials)).data).toEqual({ __typename: 'Query' });
    expect((await next(watch(connectTo(server.url, credentials), PING))).data).toEqual({ __typename: 'Query' });
    expect((await fetch(`${server.url}/health`)).status).toBe(200);
  });
});
