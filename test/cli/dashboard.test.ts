import { get } from 'node:http';
import { contentsOf, setUpApplication, setUpPubSub, start } from './support';

async function serve(uri: string, ...args: string[]) {
  const command = start(uri, ['dashboard', ...args]);
  return { ...command, url: (await command.says('out', '\n')).trim() };
}

const statusOf = (url: string, headers = {}) =>
  new Promise((resolve) => get(url, { headers, agent: false }, (response) => resolve(response.resume().statusCode)));

it('serves only those who have the token and name a loopback host, and creates nothing [slow]', async () => {
  const { db, uri } = await setUpPubSub();
  const before = await contentsOf(db);
  const { url, child, ended } = await serve(uri);
  const { origin, port } = new URL(url);

  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[0-9a-f]{48}\/$/);
  expect(await (await fetch(`${url}?api=session`)).json()).toMatchObject({ access: 'write', hasQueues: false });
  expect([
    await statusOf(`${url}?api=pulse`, { host: `localhost:${port}` }),
    await statusOf(url.slice(0, -1)),
    await statusOf(`${url}?api=pulse`, { host: `localhost.example.test:${port}` }),
    await statusOf(`${origin}/?api=pulse`),
    await statusOf(`${origin}/${'0'.repeat(48)}/?api=pulse`),
  ]).toEqual([200, 302, 403, 403, 403]);

  child.kill('SIGINT');
  expect([(await ended).code, await contentsOf(db)]).toEqual([0, before]);
});

it('changes things unless it is read-only, under a new token each time [slow]', async () => {
  const { scheduler, uri } = await setUpApplication();
  await scheduler.schedule({ key: 'due', topic: 't' });
  const [reading, writing] = await Promise.all([serve(uri, '--read-only'), serve(uri)]);
  const pause = (url: string) => fetch(`${url}?api=schedule-pause&api.key=due`, { method: 'POST' });

  expect(new URL(reading.url).pathname).not.toBe(new URL(writing.url).pathname);
  expect([(await pause(reading.url)).status, (await scheduler.get('due'))?.status]).toEqual([403, 'active']);
  expect([(await pause(writing.url)).status, (await scheduler.get('due'))?.status]).toEqual([200, 'paused']);
});
