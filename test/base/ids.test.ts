import { Long, ObjectId, UUID } from 'mongodb';
import { failure, freshDb, next, open, takeUntilLast } from '../support/harness';
import { openQueues, setUpScheduler } from '../support/scheduling';

const [HEX, DASHED] = ['0123456789abcdef01234567', '3b241101-e2bb-4255-8caf-4136c566a962'];
const IDS: [any, string][] = [
  [0, '0'],
  [2n ** 70n, '1180591620717411303424'],
  [Long.fromNumber(7), '7'],
  [new ObjectId(HEX), HEX],
  [new UUID(DASHED), DASHED],
];

it('takes an id as the topic or key that is its text', async () => {
  const pubsub = open(freshDb());
  for (const [id, text] of IDS) {
    const iterators = [id, [id, text], text].map((topics) => pubsub.asyncIterator(topics));
    await pubsub.publish(id, 'first', { key: id });
    await pubsub.publish(text, 'repeated', { key: text });
    await pubsub.publish(text, 'last');

    expect(await Promise.all(iterators.map(takeUntilLast))).toEqual([['first'], ['first'], ['first']]);
  }
});

it('takes an id as the topic, key or tid of a job', async () => {
  const queues = openQueues(freshDb());
  for (const [id, text] of IDS) {
    await queues.bind('q', id);
    await queues.publish(id, 1, { key: id, tid: id });
    await queues.publish(text, 2, { key: text, tid: text });

    expect(await queues.find({ topic: id, tid: id })).toMatchObject([{ topic: text, tid: text, payload: 1 }]);
    expect(await queues.bindings({ topic: id })).toMatchObject([{ topic: text }]);
    expect(await queues.unbind('q', id)).toBe(true);
  }
});

it('takes an id as the topic or key of a schedule', async () => {
  const { pubsub, scheduler } = await setUpScheduler();
  for (const [id, text] of IDS) {
    const messages = pubsub.messages(text);
    await scheduler.schedule({ topic: id, key: id, cron: '@yearly' });
    await scheduler.trigger(id);

    expect(await next(messages)).toMatchObject({ topic: text, schedule: { key: text } });
    expect([await scheduler.count({ topic: id }), await scheduler.cancel(id)]).toEqual([1, true]);
  }
});

it('refuses what has no text of its own', async () => {
  const pubsub = open(freshDb());
  for (const topic of [NaN, undefined, null, true, {}, new Date(), { _bsontype: 'Long' }]) {
    await expect(pubsub.publish(topic as any, 1)).rejects.toEqual(failure('INVALID_ARGUMENT', 'Pass a string'));
  }
});
