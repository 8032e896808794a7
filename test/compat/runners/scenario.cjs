// What each runner's test does with the built /memory, whatever it has done to the timers.
const assert = require('node:assert/strict');

const DAY = 86_400_000;

module.exports = async function scenario({ createMemoryEvents }) {
  for (const now of ['2027-01-01T00:00:00Z', undefined]) {
    const { pubsub, scheduler, queues, clock, published, settle, close } = await createMemoryEvents({ now });
    const stepMs = now ? DAY : 20;
    const start = clock.now().getTime();
    const messages = pubsub.asyncIterator('t');
    const handler = ({ attempt }) =>
      attempt === 1 ? Promise.reject(new Error('again')) : pubsub.publish('t', attempt);
    await queues.bind('q', 'job');
    queues.work('q', handler, { backoff: () => stepMs });
    await scheduler.schedule({ topic: 'job', deliverTo: 'queues', group: 'g', delayMs: stepMs });
    await scheduler.schedule({ topic: 'never', delayMs: 100 * DAY });

    if (now) await clock.advance(2 * DAY);

    assert.equal((await messages.next()).value, 2);
    await settle();
    assert.ok(published('t')[0].publishedAt - start >= 2 * stepMs - 1);
    assert.equal((await pubsub.asyncIterator('t', { after: 'earliest' }).next()).value, 2);
    assert.equal((await queues.find())[0].state, 'done');
    await close();
  }

  const { pubsub, clock, close } = await createMemoryEvents({ now: 0, patienceMs: 50 });
  await pubsub.subscribe('t', () => new Promise(() => {}));
  await pubsub.publish('t', 1);
  await assert.rejects(clock.advance(1), /subscriber of the topic "t" has not returned/);
  await close();
};
