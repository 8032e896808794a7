import { once } from 'node:events';
import { get as httpGet, type IncomingMessage, type ServerResponse } from 'node:http';
import { createInterface } from 'node:readline';
import { createDashboard, type DashboardAccess } from '../../src/dashboard';
import { freshDb, next, range, STANDALONE, throughProxy, until } from '../support/harness';
import { listen, serve, system } from './support';

async function tail(url: string, glob = '*') {
  const request = httpGet(`${url}?api=tail&api.glob=${glob}`, { agent: false });
  const [response] = (await once(request, 'response')) as [IncomingMessage];
  const lines = createInterface(response.on('error', () => {})).on('error', () => {});
  const iterator = lines[Symbol.asyncIterator]();
  const event = async (): Promise<any> => {
    const parsed = JSON.parse(await next(iterator));
    return parsed.type === 'alive' ? event() : parsed;
  };
  expect(await event()).toEqual({ type: 'listening' });
  return { event, request, ended: new Promise((resolve) => response.once('close', resolve)) };
}

it('sends what matches the glob, cuts large payloads, and unsubscribes when the browser leaves', async () => {
  const { url, pubsub } = await serve();
  const { event, request } = await tail(url, 'order.*');

  await pubsub.publish('other', 1);
  await pubsub.publish('order.paid', 'x'.repeat(100_000));
  const { topic, payload } = await event();
  expect([topic, payload.text.length, payload.isCut]).toEqual(['order.paid', 2000, true]);

  request.destroy();
  await until(() => pubsub.stats().subscribers === 0);
  expect(pubsub.listenerCount('gap')).toBe(0);
});

it('sends a part of a flood, and says how many it left out', async () => {
  const { url, pubsub } = await serve();
  const { event } = await tail(url);
  await Promise.all(range(2000).map((n) => pubsub.publish('flood', n)));

  let [shown, skipped] = [0, 0];
  while (shown + skipped < 2000) {
    const { type, count } = await event();
    if (type === 'message') shown++;
    else skipped += count;
  }
  expect(shown + skipped).toBe(2000);
  expect(shown).toBeLessThan(500);
});

it('holds little for a browser that does not read [slow]', async () => {
  const { pubsub } = system();
  const dashboard = createDashboard({ pubsub, authorize: () => 'read' });
  let stalled!: ServerResponse;
  const { url } = await listen((request, response) => dashboard(request, (stalled = response)));
  await tail(url);
  // As when the network's buffers are full.
  stalled.socket!.cork();
  stalled.socket!.uncork = () => {};
  const flood = () => Promise.all(range(60).map(() => pubsub.publish('flood', '€'.repeat(2000))));

  await until(async () => (await flood()) && stalled.writableLength > 256 * 1024);
  await flood();
  await until(() => pubsub.stats().delivered === pubsub.stats().published);
  expect(stalled.writableLength).toBeLessThan(264 * 1024);
});

it('says when the database is away, and when it is back [slow]', async () => {
  const { proxy, db } = await throughProxy(STANDALONE, freshDb());
  const { event } = await tail((await serve(db)).url);

  proxy.cut({ refuse: true });
  expect(await event()).toEqual({ type: 'away' });
  proxy.restore();
  expect(await event()).toEqual({ type: 'back' });
});

it('refuses a 33rd tail', async () => {
  const { url, get } = await serve();
  await Promise.all(range(32).map(() => tail(url)));

  await expect(get('tail')).rejects.toThrow('503 32 tails are open already');
});

it('ends when the pubsub closes, and lets a server close', async () => {
  const [one, two] = [await serve(), await serve()];
  const tails = [await tail(one.url), await tail(two.url)];

  await Promise.all([one.pubsub.close(), once(two.server.close(), 'close'), ...tails.map(({ ended }) => ended)]);
});

it('ends when access is withdrawn, as the count of messages does when nobody asks [slow]', async () => {
  const { pubsub } = system();
  let access: DashboardAccess = 'read';
  const { url } = await listen(createDashboard({ pubsub, authorize: () => access }));
  const { ended } = await tail(url);
  await Promise.all(range(5).map(() => fetch(`${url}?api=pulse`)));
  expect(pubsub.stats().subscribers).toBe(2);

  access = false;
  await ended;
  await until(() => pubsub.stats().subscribers === 0);
});
