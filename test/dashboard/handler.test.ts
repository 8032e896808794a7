import express from 'express';
import { createDashboard } from '../../src/dashboard';
import { createRoutes } from '../../src/dashboard/routes';
import { failure, nextEvent } from '../support/harness';
import { byHeader, client, listen, serve, system } from './support';

const WRITES = [
  ...['job-retry', 'job-cancel', 'job-run', 'queue-retry', 'queue-pause', 'queue-resume'],
  ...['schedule-pause', 'schedule-resume', 'schedule-trigger', 'schedule-cancel'],
];

async function withSomethingToChange() {
  const dashboard = await serve();
  const { queues, scheduler } = dashboard;
  await queues.bind('mail', 'signup');
  const [job] = await queues.publish('signup');
  await scheduler.schedule({ key: 'digest', topic: 'digest', cron: '@yearly' });
  const stored = async () => [await queues.find(), await scheduler.list(), (await queues.stats()).mail!.paused];
  return { ...dashboard, stored, target: { id: job!.id, key: 'digest', queue: 'mail' } };
}

it('refuses options that would not work, and names the fix', () => {
  const { pubsub, queues } = system();
  const create = (options: any) => () => createDashboard(options);
  const refusal = (text: string) => failure('INVALID_ARGUMENT', text);

  expect(create({ pubsub })).toThrow(refusal('authorize is missing'));
  expect(create({ pubsub, authorize: 'read' })).toThrow(refusal('Pass a function'));
  expect(create({ authorize: byHeader })).toThrow(refusal('not a MongodbPubSub'));
  expect(create({ pubsub, scheduler: queues, authorize: byHeader })).toThrow(refusal('not a Scheduler'));
  expect(create({ pubsub, queue: queues, authorize: byHeader })).toThrow(refusal('Did you mean "queues"'));
});

it('serves a page under a strict policy, with the licences of what it bundles', async () => {
  const response = await fetch((await serve()).url);
  const policy = response.headers.get('content-security-policy');

  expect(policy).toMatch(
    /^default-src 'none'; script-src 'sha256-[^ ]+'; style-src 'sha256-[^ ]+'; connect-src 'self'/,
  );
  expect(policy).toContain("frame-ancestors 'none'");
  expect(policy).not.toContain('unsafe');
  const html = await response.text();
  for (const name of ['preact', 'uplot']) expect(html).toMatch(new RegExp(`\n${name}\n\n.*MIT`));
});

it('mounts anywhere in Express, behind body parsers, and leaves other paths to the application', async () => {
  const dashboard = createDashboard({ ...system(), authorize: byHeader });
  const app = express().use(express.json(), express.urlencoded(), express.raw({ type: '*/*' }));
  app.use('/admin/:tenant', express.Router().use('/events', dashboard));
  app.all('/exactly', dashboard);
  app.use(dashboard, (_request, response) => void response.status(418).end());
  const { url } = await listen(app);

  for (const path of ['/admin/a/events', '/admin/a/events/', '/exactly', '/']) {
    expect(await (await fetch(url + path)).text()).toContain('<!doctype html>');
    const init = { method: 'POST', body: '{}', headers: { 'content-type': 'application/json' } };
    expect(await (await client(url + path).ask('job-retry', { id: 'a' }, init)).json()).toEqual({ changed: 0 });
  }
  for (const path of ['/admin/a/events/other', '/other']) expect((await fetch(url + path)).status).toBe(418);
});

it('has no routes for the parts that it was not given', async () => {
  const { url } = await listen(createDashboard({ pubsub: system().pubsub, authorize: () => 'write' }));
  const { ask, get } = client(`${url}/any/path`);

  expect(await get('session')).toEqual({ access: 'write', hasScheduler: false, hasQueues: false });
  expect(await get('pulse')).toMatchObject({ dueJobs: null, dueSchedules: null });
  for (const name of ['jobs', 'schedules', 'constructor']) expect((await ask(name)).status).toBe(404);
});

it('asks authorize for the page and for every route', async () => {
  const { ask, url, target, ...parts } = await withSomethingToChange();
  const headers = { access: 'none' };

  expect((await fetch(url, { headers })).status).toBe(403);
  for (const name of [...createRoutes(parts).keys(), 'tail', 'unknown'])
    for (const method of ['GET', 'POST']) expect((await ask(name, target, { method, headers })).status).toBe(403);
});

it('lets read access change nothing, by any route or method', async () => {
  const { ask, stored, target, ...parts } = await withSomethingToChange();
  const before = await stored();

  for (const name of createRoutes(parts).keys()) {
    const statuses = [];
    for (const method of ['GET', 'POST', 'DELETE'])
      statuses.push((await ask(name, target, { method, headers: { access: 'read' } })).status);
    expect([name, statuses]).toEqual([name, WRITES.includes(name) ? [405, 403, 405] : [200, 405, 405]]);
  }
  expect(await stored()).toEqual(before);
});

it('refuses another origin, and takes its own also through a proxy that rewrites Host', async () => {
  const { ask, stored, target, url } = await withSomethingToChange();
  const before = await stored();
  const foreign: Record<string, string>[] = [
    { origin: 'https://other.example' },
    { origin: 'null' },
    { origin: 'http://127.0.0.1:1' },
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site', origin: url },
  ];

  for (const headers of foreign) {
    for (const name of WRITES) expect((await ask(name, target, { method: 'POST', headers })).status).toBe(403);
    expect((await ask('job', target, { headers })).status).toBe(403);
  }
  expect(await stored()).toEqual(before);
  const own: Record<string, string>[] = [
    { origin: url },
    { origin: 'https://public.example', 'sec-fetch-site': 'same-origin' },
  ];
  for (const headers of own)
    expect((await ask('schedule-pause', target, { method: 'POST', headers })).status).toBe(200);
});

it('lets nobody in when authorize throws or gives something else, and tells only the application why', async () => {
  const { pubsub } = system();
  const errors: string[] = [];
  const throwing = createDashboard({ pubsub, authorize: () => Promise.reject(new Error('secret')) });
  const sloppy = createDashboard({ pubsub, authorize: () => true as any });
  const warned = jest.spyOn(process, 'emitWarning').mockImplementation();
  const { url } = await listen((request, response) =>
    request.url === '/plain'
      ? throwing(request, response)
      : sloppy(request, response, (error: any) => response.end(void errors.push(error.message))),
  );

  const plain = await fetch(`${url}/plain`);
  expect([plain.status, await plain.text()]).toEqual([500, expect.not.stringContaining('secret')]);
  expect(warned).toHaveBeenCalledWith(expect.stringContaining('secret'));
  warned.mockRestore();
  expect(await (await fetch(url)).text()).toBe('');
  expect(errors).toEqual([expect.stringContaining("gave true. Return 'read', 'write' or false")]);
});

it('answers bad input with its cause', async () => {
  const { get, post } = await serve();

  await expect(get('jobs', { state: 'lost' })).rejects.toThrow(/^400 state is "lost". Use one of/);
  await expect(get('schedules', { after: 'x' })).rejects.toThrow(/^400 after is "x"/);
  await expect(get('job', { id: 'x' })).rejects.toThrow(/^404 There is no job "x"/);
  await expect(get('tail', { glob: 'x'.repeat(2000) })).rejects.toThrow(/^400 The glob has 2000 bytes/);
  await expect(post('queue-retry')).rejects.toThrow(/^400 queue is undefined/);
});

it('says so when the library is closed', async () => {
  const { get, pubsub } = await serve();
  await pubsub.ready();
  await Promise.all([nextEvent(pubsub, 'status'), pubsub.close()]);

  for (const name of ['pulse', 'jobs', 'tail']) await expect(get(name)).rejects.toThrow(/^503 This \w+ is closed/);
});
