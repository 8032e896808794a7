import { freshDb, open, STANDALONE, startChild, TRANSPORTS, uriOf } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { useEverythingAndClose } from '../support/use-everything';

it.each(TRANSPORTS)("works and closes on the $transport transport under Jest's fake timers", async (target) => {
  // The driver's pool hands out connections through these.
  jest.useFakeTimers({ now: 0, doNotFake: ['nextTick', 'queueMicrotask'] });
  try {
    const options = { connectionDb: freshDb(target.uri), transport: target.transport };
    expect(await useEverythingAndClose(options)).toEqual(['fired', 2]);
  } finally {
    jest.useRealTimers();
  }
});

it('closes even if the fakes have stopped the driver [slow]', async () => {
  const db = freshDb();
  const pubsub = open(db);
  const [scheduler, queues] = [openScheduler(db, { pubsub }), openQueues(db, { pubsub })];
  queues.work('q', () => 'done');
  await Promise.all([scheduler.start(), queues.bind('q', 't')]);
  await queues.request('t');

  jest.useFakeTimers();
  try {
    await expect(pubsub.close()).resolves.toBeUndefined();
  } finally {
    jest.runAllTicks();
    jest.useRealTimers();
  }
});

it.each(['before', 'after'])('works and exits if node:test mocks the timers %s it is loaded [slow]', async (when) => {
  const child = startChild('mock-timers', { uri: uriOf(STANDALONE, freshDb()), isEarly: when === 'before' }, [
    '--no-warnings',
  ]);

  expect([await child.next(), await child.exited]).toEqual([['fired', 2], 0]);
});
