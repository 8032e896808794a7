import { once } from 'node:events';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { WebSocket } from 'ws';
import { freePort } from '../../scripts/ports';
import { connectTo, watch } from '../graphql/sockets';
import { cleanUp, next, stopLater, take, until } from '../support/harness';
import { post, ServerProcess } from './server-process';

const EVENTS =
  'subscription ($topic: String!) { topicEvents(topic: $topic, after: "earliest") { payload publishedAt scheduledFor } }';
const URI = /MONGODB_URI='(\S+)'/;
/** Generous, for a loaded machine. It only has to tell a timely run from one that waited for a lease or a misfire. */
const LATE_MS = 10_000;

async function dataFolder() {
  const DATA_DIR = await mkdtemp(join(tmpdir(), 'example-'));
  cleanUp(() => rm(DATA_DIR, { recursive: true, force: true }));
  return { DATA_DIR };
}

const start = (...args: ConstructorParameters<typeof ServerProcess>) => stopLater(new ServerProcess(...args));

/** mongod keeps its process id there, and empties the file when it shuts down cleanly. */
const lockOf = ({ DATA_DIR }: { DATA_DIR: string }) => readFile(join(DATA_DIR, '0', 'mongod.lock'), 'utf8');

it('delivers a delay and a cron on time, whichever of two servers took the mutation', async () => {
  const data = await dataFolder();
  const first = start(data, { throughNpm: true });
  const second = start({ MONGODB_URI: await first.printed(URI) }, { throughNpm: true });
  const urls = await Promise.all([first.url(), second.url()]);
  const client = connectTo(urls[0]);

  for (const [index, url] of urls.entries()) {
    const topic = `topic-${index}`;
    const events = watch(client, EVENTS, { topic });
    const expectOnTime = async (payload: string, dueAt: number) => {
      const event = (await next(events)).data.topicEvents;
      expect([event.payload, Date.parse(event.scheduledFor)]).toEqual([payload, dueAt]);
      expect(Date.parse(event.publishedAt)).toBeGreaterThanOrEqual(dueAt);
      expect(Date.now()).toBeLessThan(dueAt + LATE_MS);
    };
    const schedule = async (args: string) =>
      Date.parse(
        (await post(url, `mutation { scheduleTopic(topic: "${topic}", ${args}) { nextRunAt } }`)).data.scheduleTopic
          .nextRunAt,
      );

    const before = Date.now();
    const dueAt = await schedule('payload: "delay", delayMs: 500');
    expect(dueAt).toBeGreaterThan(before + 400);
    await expectOnTime('delay', dueAt);

    const firstRun = await schedule('payload: "cron", cron: "* * * * * *", limit: 2');
    await expectOnTime('cron', firstRun);
    await expectOnTime('cron', firstRun + 1000);
    await post(url, `mutation { publishTopic(topic: "${topic}", payload: "last") }`);
    expect((await next(events)).data.topicEvents.payload).toBe('last');
  }

  // The operations that it prints work as they stand.
  const announcements = watch(client, await first.printed(/(subscription .*)/));
  await take(watch(client, 'subscription { schedulesChanged }'), 1);
  await post(urls[1], await first.printed(/(mutation .*)/));
  expect(await next(announcements)).toEqual({ data: { announcement: 'Hello' } });

  await second.stop();
  await first.stop();
  expect((await next(announcements)).failed.code).toBe(1001);
  expect(await lockOf(data)).toBe('');
});

it('shares its database with a second start, and keeps its schedules and its address over a restart', async () => {
  const data = await dataFolder();
  const first = start(data);
  const url = await first.url();
  await post(url, 'mutation { scheduleTopic(key: "k", topic: "a", cron: "@yearly") { key } }');
  const stored = async (at: string) => (await post(at, '{ schedule(key: "k") { topic } }')).data.schedule;

  const samePort = start({ ...data, PORT: new URL(url).port });
  expect(await samePort.exited).toBe(1);
  expect(samePort.output).toMatch(/Port \d+ is in use.*PORT=\d+ npm start\n$/);

  const second = start(data);
  expect(await stored(await second.url())).toEqual({ topic: 'a' });

  expect(await first.stop()).toBe(0);
  expect((await fetch(`${await second.url()}/health`)).status).toBe(503);

  const again = start(data);
  expect(await stored(await again.url())).toEqual({ topic: 'a' });
  await until(async () => (await fetch(`${await second.url()}/health`)).ok);
  expect(await second.stop()).toBe(0);
  expect(await stored(await again.url())).toEqual({ topic: 'a' });
});

it('shuts down cleanly although a client does not answer', async () => {
  const data = await dataFolder();
  const server = start(data);
  const socket = new WebSocket(`${(await server.url()).replace('http', 'ws')}/graphql`, 'graphql-transport-ws');
  cleanUp(() => socket.terminate());
  await once(socket, 'open');
  socket.send('{"type":"connection_init"}');
  await once(socket, 'message');
  socket.pause();
  expect(await server.stop()).toBe(0);
  expect(await lockOf(data)).toBe('');
});

it('stops everything when only npm is told to end', async () => {
  const data = await dataFolder();
  const server = start(data, { throughNpm: true });
  await server.url();
  await server.kill('SIGTERM');
  await server.exited;
  expect(await lockOf(data)).toBe('');
});

it('starts one database for two starts at the same moment', async () => {
  const data = await dataFolder();
  const both = [start(data), start(data)];
  await Promise.all(both.map((server) => server.url()));
  const owners = both.filter(({ output }) => URI.test(output));
  expect(owners).toHaveLength(1);
  await both.find((server) => server !== owners[0])!.stop();
});

it('takes over the database of a start that was killed', async () => {
  const data = await dataFolder();
  const killed = start(data);
  await killed.url();
  await killed.kill('SIGKILL');

  const again = start(data);
  await again.url();
  expect(await again.stop()).toBe(0);
  expect(await lockOf(data)).toBe('');
});

it('leaves no mongod behind after Ctrl-C while it is starting, and starts again', async () => {
  const data = await dataFolder();
  const interrupted = start(data);
  await until(() => lockOf(data).catch(() => ''));
  await interrupted.stop();
  expect(await start(data).url()).toMatch(/^http:\/\/127\.0\.0\.1:/);
});

it.each([
  [{ PORT: 'http' }, /^PORT is "http"\. Use a number.*\n$/],
  [{ API_TOKEN: 'pr€cious' }, /^API_TOKEN cannot be sent in an HTTP header.*\n$/],
  [{ HOST: '0.0.0.0' }, /^HOST is "0\.0\.0\.0".*Set API_TOKEN.*\n$/],
  [{ MONGODB_URI: 'postgres://user:secret@127.0.0.1' }, /^Cannot connect to MongoDB.*Check MONGODB_URI.*\n$/],
])('refuses %j in one line', async (env, message) => {
  const server = start({ ...(await dataFolder()), ...env });
  expect(await server.exited).toBe(1);
  expect(server.output).toMatch(message);
  expect(server.output).not.toContain(':secret');
});

it('says so when MONGODB_URI does not answer', async () => {
  const server = start({ MONGODB_URI: `mongodb://user:secret@127.0.0.1:${await freePort()}` });
  expect(await server.exited).toBe(1);
  expect(server.output).toMatch(/^Cannot connect to MongoDB \(.*ECONNREFUSED/);
  expect(server.output).not.toContain('secret');
});
