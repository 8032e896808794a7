// OpenTelemetry's messaging conventions.
import { SpanKind } from '@opentelemetry/api';
import { portOf } from '../database/support';
import { next, STANDALONE, until } from '../support/harness';
import { registerSdk, setUp } from './support';

it('makes a receive span of the kind CLIENT when a message is pulled, and not before', async () => {
  const { spans, ended } = registerSdk();
  const { pubsub } = await setUp();
  const iterator = pubsub.asyncIterator('t');
  const received = () => spans.filter(({ name }) => name === 'receive');

  await Promise.all([pubsub.publish('t', 1), pubsub.publish('t', 2)]);
  await until(() => pubsub.stats().delivered === 2);
  expect(received()).toEqual([]);
  await next(iterator);

  expect(received()).toMatchObject([{ kind: SpanKind.CLIENT, links: [(await ended('send')).spanId] }]);
});

it("links a handler's span to its message's, and names the server on each", async () => {
  const { spans, ended } = registerSdk();
  const { pubsub, queues } = await setUp();
  await pubsub.subscribe('t', () => {});
  queues.work('q', () => {});

  await pubsub.publish('t', 1);
  await queues.publish('work');

  const handlers = [await ended('process'), await ended('process q')];
  expect(handlers.map(({ links }) => links)).toEqual(
    spans.filter(({ name }) => name === 'send').map(({ spanId }) => [spanId]),
  );
  for (const { attributes } of spans)
    expect(attributes).toMatchObject({ 'server.address': '127.0.0.1', 'server.port': portOf(STANDALONE) });
});

it('gives a batch count to a send, and never to a create', async () => {
  const { spans } = registerSdk();
  const { scheduler } = await setUp();
  const definition = { topic: 't', delayMs: 1e9 };

  await scheduler.schedule(definition);
  await scheduler.scheduleMany([definition, definition]);

  expect(
    spans.map(({ attributes }) => [
      attributes['messaging.operation.type'],
      attributes['messaging.batch.message_count'],
    ]),
  ).toEqual([
    ['create', undefined],
    ['send', 2],
  ]);
});
