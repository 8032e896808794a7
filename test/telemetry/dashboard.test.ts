import { createDashboard } from '../../src/dashboard';
import { client, listen } from '../dashboard/support';
import { until } from '../support/harness';
import { registerSdk, setUp } from './support';

it('makes no spans for what an open dashboard only looks at', async () => {
  const { spans } = registerSdk();
  const { pubsub } = await setUp();
  const { get } = client((await listen(createDashboard({ pubsub, authorize: () => 'read' }))).url);
  await get('pulse');
  await pubsub.subscribe('last', () => {});

  await pubsub.publish('unheard', 1);
  await pubsub.publish('last', 2);

  await until(() => spans.length >= 3 && pubsub.stats().delivered >= 3);
  expect(spans.map(({ name }) => name).sort()).toEqual(['process', 'send', 'send']);
});
