import { SpanKind } from '@opentelemetry/api';
import { instrument, type InstrumentOptions } from '../../src/telemetry';
import { portOf } from '../database/support';
import { failure, freshDb, open, STANDALONE, until } from '../support/harness';
import { registerSdk, setUp } from './support';

/** A message, and a schedule's job, with an id in every name. The SDK is registered after `instrument`. */
async function run(options?: InstrumentOptions) {
  const { pubsub, queues, scheduler } = await setUp(options);
  await pubsub.publish('early', 1);
  const sdk = registerSdk();
  await Promise.all([pubsub.subscribe('orders.id-1', () => {}), scheduler.start()]);
  queues.work('q', () => {});
  await pubsub.publish('orders.id-1', 1);
  await scheduler.schedule({ key: 'remind.id-2', topic: 'work.id-3', deliverTo: 'queues', group: 'user.id-4' });
  await until(() => sdk.spans.length === 5);
  return { ...sdk, names: sdk.spans.map(({ name }) => name).sort(), metrics: await sdk.measured() };
}

it('keeps topics, groups and keys out of span names and labels', async () => {
  const { names, metrics, ended } = await run();

  expect(names).toEqual(['process', 'process q', 'schedule', 'send', 'send']);
  const series = (name: string, type: string, target: string) => ({
    'messaging.system': 'mongodb',
    'messaging.operation.name': name,
    'messaging.operation.type': type,
    'server.address': '127.0.0.1',
    'server.port': portOf(STANDALONE),
    'messaging.mongodb.channel': 'mubsub',
    'messaging.mongodb.target': target,
    count: 1,
  });
  const sent = [series('send', 'send', 'subscribers'), series('send', 'send', 'queues')];
  const handled = [
    series('process', 'process', 'subscribers'),
    { ...series('process', 'process', 'queues'), 'messaging.consumer.group.name': 'q' },
  ];
  expect(Object.fromEntries(Object.entries(metrics).map(([name, all]) => [name, new Set(all)]))).toEqual({
    'messaging.client.sent.messages': new Set(sent),
    'messaging.client.operation.duration': new Set([...sent, series('schedule', 'create', 'queues')]),
    'messaging.client.consumed.messages': new Set(handled),
    'messaging.process.duration': new Set(handled),
  });
  expect((await ended('send')).kind).toBe(SpanKind.PRODUCER);
  expect((await ended('process q')).attributes).toMatchObject({
    'messaging.destination.name': 'work.id-3',
    'messaging.message.id': expect.stringMatching(/^\w{24}$/),
    'messaging.mongodb.attempt': 1,
    'messaging.mongodb.group.name': 'user.id-4',
    'messaging.mongodb.schedule.key': 'remind.id-2',
  });
});

it('uses the names that they are mapped to', async () => {
  const map = (text: string) => text.replace(/id-\d/, '{id}');

  const { names, metrics } = await run({ mapTopic: map, mapGroup: map, mapScheduleKey: map });

  expect(names).toEqual([
    'process orders.{id}',
    'process work.{id}',
    'schedule work.{id}',
    'send orders.{id}',
    'send work.{id}',
  ]);
  expect(JSON.stringify(metrics)).not.toContain('id-');
  expect(metrics['messaging.process.duration']).toContainEqual(
    expect.objectContaining({
      'messaging.destination.template': 'work.{id}',
      'messaging.mongodb.group.template': 'user.{id}',
      'messaging.mongodb.schedule.template': 'remind.{id}',
    }),
  );
});

it('counts a failed publish under its code', async () => {
  const { measured } = registerSdk();
  const pubsub = open(freshDb(), { channelOptions: { size: 4096 } });
  instrument(pubsub);

  await expect(pubsub.publish('t', 'x'.repeat(10_000))).rejects.toEqual(failure('PAYLOAD_TOO_LARGE'));

  expect((await measured())['messaging.client.sent.messages']).toMatchObject([
    { 'error.type': 'PAYLOAD_TOO_LARGE', count: 1 },
  ]);
});
