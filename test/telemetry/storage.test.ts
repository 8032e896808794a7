import { createRequire } from 'node:module';
import { context, propagation } from '@opentelemetry/api';
import { AlwaysOffSampler, NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { BSON, type Db } from 'mongodb';
import { unpackRelease } from '../../scripts/release';
import type * as library from '../../src';
import { instrument } from '../../src/telemetry';
import { closeLater, freshDb, next, open, range, take } from '../support/harness';
import { inSpan, mark, registerSdk, setUp } from './support';

async function storeOneOfEach({ pubsub, queues, scheduler }: Awaited<ReturnType<typeof setUp>>) {
  await pubsub.publish('t', 1);
  await queues.publish('work');
  await scheduler.schedule({ topic: 't', delayMs: 60_000 });
}

async function storedTraces(db: Db) {
  const message = await db.collection('mubsub').findOne({ 'packed.event': 't' });
  const others = await Promise.all(['jobs', 'schedules'].map((name) => db.collection(`mubsub_${name}`).findOne()));
  return [message!.packed[0], ...others].map((each) => each.trace);
}

const withBaggage = <T>(value: string, work: () => T) =>
  context.with(propagation.setBaggage(context.active(), propagation.createBaggage({ tenant: { value } })), work);

it('stores and records nothing once it is stopped, and messages have no further field', async () => {
  const { spans } = registerSdk();
  const parts = await setUp();
  const messages = parts.pubsub.messages('other');
  const traced = open(parts.db);
  instrument(traced);
  parts.stop();

  await inSpan('call', () => storeOneOfEach(parts));

  expect(await storedTraces(parts.db)).toEqual([undefined, undefined, undefined]);
  expect(spans.map(({ name }) => name)).toEqual(['call']);
  await traced.publish('other', 1);
  expect(Reflect.ownKeys(await next(messages))).toEqual(['topic', 'payload', 'cursor', 'publishedAt']);
});

it('stores nothing without an SDK', async () => {
  const parts = await setUp();

  await storeOneOfEach(parts);

  expect(await storedTraces(parts.db)).toEqual([undefined, undefined, undefined]);
});

it('passes on baggage, and the decision not to sample', async () => {
  const { spans } = registerSdk();
  const { pubsub, db } = await setUp();
  const sender = open(db);
  instrument(sender, { tracerProvider: new NodeTracerProvider({ sampler: new AlwaysOffSampler() }) });
  let hear!: (tenant: unknown) => void;
  const heard = new Promise((resolve) => (hear = resolve));
  await pubsub.subscribe('t', () => hear(propagation.getActiveBaggage()?.getEntry('tenant')?.value));

  await withBaggage('acme', () => sender.publish('t', 1));

  expect([await heard, spans]).toEqual(['acme', []]);
});

it('leaves out headers that are too large or that a database may refuse, and keeps the trace', async () => {
  registerSdk();
  const inject: typeof propagation.inject = (active, carrier) => {
    Object.assign(carrier as object, { baggage: 'b'.repeat(980), 'a\0b': 'c', $d: 'e', 'f.g': 'h', i: 1n, j: 'é' });
    propagation.inject(active, carrier);
    Object.assign(carrier as object, Object.fromEntries(range(100).map((n) => [`uberctx-${n}`, 'x'.repeat(20)])));
  };
  const parts = await setUp({ propagator: { inject, extract: (active) => active, fields: () => [] } });

  await storeOneOfEach(parts);

  for (const trace of await storedTraces(parts.db)) {
    expect(Object.keys(trace).filter((name) => !name.startsWith('uberctx-'))).toEqual(['traceparent']);
    expect(BSON.calculateObjectSize(trace)).toBeLessThanOrEqual(1024);
  }
});

it('delivers messages whose trace another writer has got wrong, and follows one that is right', async () => {
  const { path, ended } = registerSdk();
  const { pubsub, db } = await setUp();
  await pubsub.subscribe('t', mark);
  const traceId = 'ab'.repeat(16);
  const wrong = ['text', 7, [1], { traceparent: {} }, { traceparent: 'nonsense' }];
  const traces = [...wrong, { traceparent: `00-${traceId}-${'cd'.repeat(8)}-01` }];

  await db.collection('mubsub').insertMany(traces.map((trace, n) => ({ v: 1, event: 't', message: `m${n}`, trace })));

  for (const n of wrong.keys()) expect(await path(`m${n}`)).toBe(`process > m${n}`);
  expect(await ended(`m${wrong.length}`)).toMatchObject({ traceId });
});

it.each([
  ['a one-off', { at: new Date('2100-01-01') }],
  ['a recurring schedule', { cron: '0 0 1 1 *' }],
])('changes nothing when %s is registered again, traced or not', async (_, timing) => {
  registerSdk();
  const { scheduler, db, stop } = await setUp();
  const register = async () => {
    await inSpan('call', () => scheduler.schedule({ key: 'k', topic: 't', ...timing }));
    return db.collection('mubsub_schedules').findOne();
  };

  const first = await register();

  expect('trace' in first!).toBe('at' in timing);
  expect(await register()).toEqual(first);
  stop();
  expect(await register()).toEqual(first);
});

it('gives a changed one-off the trace of the change', async () => {
  const { path } = registerSdk();
  const { scheduler, pubsub } = await setUp();
  await pubsub.subscribe('t', mark);
  const at = new Date('2100-01-01');
  for (const payload of ['first', 'second'])
    await inSpan(`${payload} call`, () => scheduler.schedule({ key: 'k', topic: 't', at, payload }));

  await scheduler.trigger('k');

  expect(await path('second')).toBe('second call > schedule > send > process > second');
});

describe('beside the last release', () => {
  const released: typeof library = createRequire(__filename)(`${unpackRelease('first')}/index.cjs`);
  const openReleased = (connectionDb: Db) => closeLater(new released.MongodbPubSub({ connectionDb }));

  it.each([true, false])('that reads, works and fires what is traced, with pack: %s', async (pack) => {
    registerSdk();
    const db = freshDb();
    const { queues, scheduler } = await setUp({}, db);
    const pubsub = open(db, { pack });
    instrument(pubsub);
    const old = openReleased(db);
    const received = old.asyncIterator('t');
    await old.ready();
    new released.WorkQueues({ pubsub: old }).work('q', ({ payload }) => payload * 2);
    await new released.Scheduler({ pubsub: old }).start();

    await Promise.all(range(3).map((n) => pubsub.publish('t', n)));
    await scheduler.schedule({ topic: 't', payload: 3 });

    expect([await take(received, 4), await queues.request('work', 4)]).toEqual([[0, 1, 2, 3], 8]);
  });

  it('what that stores starts a trace, even over a traced schedule, which it leaves alone if unchanged', async () => {
    const { path } = registerSdk();
    const { db, pubsub, queues, scheduler } = await setUp();
    await pubsub.subscribe('t', mark);
    queues.work('q', () => mark('job'));
    const definition = (key: string, payload = key) => ({ key, topic: 't', payload, at: new Date('2100-01-01') });
    await inSpan('call', () => scheduler.scheduleMany([definition('same'), definition('k')]));
    const old = openReleased(db);

    await old.publish('t', 'message');
    await new released.WorkQueues({ pubsub: old }).publish('work');
    await new released.Scheduler({ pubsub: old }).scheduleMany([definition('same'), definition('k', 'changed')]);
    await Promise.all([scheduler.trigger('same'), scheduler.trigger('k')]);

    expect(await Promise.all(['message', 'job', 'same', 'changed'].map(path))).toEqual([
      'process > message',
      'process q > job',
      'call > schedule > send > process > same',
      'send > process > changed',
    ]);
  });
});
