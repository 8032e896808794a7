import { AsyncLocalStorage } from 'node:async_hooks';
import { publishChanges } from '../../src/changes';
import { failure, freshDb } from '../support/harness';
import { payloadsOf } from '../support/scheduling';
import { HOUR, memory } from './support';

async function setUp(options = {}) {
  const events = await memory(options);
  const ran: unknown[] = [];
  await events.queues.bind('q', 'job');
  events.queues.work('q', ({ payload }) => void ran.push(payload));
  await events.scheduler.schedule({ key: 'old', topic: 't', payload: 'old', delayMs: HOUR });
  await events.queues.publish('job', 'old', { delayMs: HOUR });
  const change = async (options?: any) => {
    await Promise.all([0, 1].map((n) => events.pubsub.publish('t', n, options)));
    await events.scheduler.schedule({ topic: 't', payload: 'new' }, options);
    const cancelled = [
      await events.scheduler.cancel('old', options),
      await events.queues.cancel({ queue: 'q' }, options),
    ];
    await events.queues.publish('job', 'new', { group: 'g', key: 'k', ...options });
    return cancelled;
  };
  const outcome = async () => {
    await events.clock.advance(2 * HOUR);
    return { published: payloadsOf(events.published()), ran };
  };
  return { ...events, change, outcome, ran };
}

it('takes effect when the work returns, and not before', async () => {
  const { transaction, change, outcome, settle, published, ran, scheduler } = await setUp();

  const result = await transaction(async (session) => {
    const cancelled = await change({ session });
    await settle();
    expect([published(), ran, await scheduler.list()]).toMatchObject([[], [], [{ key: 'old' }]]);
    return cancelled;
  });

  expect([result, await outcome()]).toEqual([[true, 1], { published: [0, 1, 'new'], ran: ['new'] }]);
});

it('takes no effect when the work throws, also through currentSession', async () => {
  const storage = new AsyncLocalStorage<any>();
  const { transaction, change, outcome } = await setUp({ pubsub: { currentSession: () => storage.getStore() } });

  const failed = transaction((session) => storage.run(session, change).then(() => Promise.reject(new Error('No.'))));

  await expect(failed).rejects.toThrow('No.');
  expect(await outcome()).toEqual({ published: ['old'], ran: ['old'] });
});

it('runs the work again when its schedule has fired meanwhile, and commits only that try', async () => {
  const { transaction, scheduler, pubsub, clock, published } = await setUp();
  const answers: boolean[] = [];

  await transaction(async (session) => {
    answers.push(await scheduler.cancel('old', { session }));
    await pubsub.publish('t', `try ${answers.length}`, { session });
    await clock.advance(HOUR);
  });

  expect([answers, payloadsOf(published())]).toEqual([
    [true, false],
    ['old', 'try 2'],
  ]);
});

it('refuses publishChanges, which needs a server', async () => {
  const { pubsub } = await memory();

  await expect(publishChanges(freshDb().collection('c'), { pubsub, name: 'n', topic: 't' })).rejects.toEqual(
    failure('UNSUPPORTED', 'publishChanges needs a MongoDB server'),
  );
});
