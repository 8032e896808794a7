import { createSchema, createYoga, type Plugin } from 'graphql-yoga';
import { createDashboard } from '../../src/dashboard';
import { client, listen, system } from '../dashboard/support';
import { until } from '../support/harness';

it('serves the dashboard from a plugin of Yoga, with its page, its changes and its tail', async () => {
  const { pubsub, scheduler } = system();
  await scheduler.schedule({ key: 'k', topic: 't', cron: '@yearly', payload: 'hello' });
  const dashboard = createDashboard({
    pubsub,
    scheduler,
    authorize: (request: Request) => !request.headers.has('stranger') && 'write',
  });
  const plugin: Plugin = {
    async onRequest(event) {
      if (event.url.pathname === '/events') event.endResponse(await dashboard(event.request));
    },
  };
  const yoga = createYoga({ schema: createSchema({ typeDefs: 'type Query { a: Int }' }), plugins: [plugin] });
  const { url } = await listen((request, response) => void yoga(request, response));
  const { ask, post } = client(`${url}/events`);

  expect(await (await fetch(`${url}/events`)).text()).toContain('<!doctype html>');
  expect((await ask('session', {}, { headers: { stranger: '1' } })).status).toBe(403);
  const tail = (await ask('tail')).body!.getReader();
  expect(await post('schedule-trigger', { key: 'k' })).toMatchObject({ changed: 1 });
  await until(async () => Buffer.from((await tail.read()).value!).includes('hello'));

  await tail.cancel();
  await until(() => pubsub.stats().subscribers === 0);
});
