import { once } from 'node:events';
import { context, SpanKind, SpanStatusCode } from '@opentelemetry/api';
import { graphql, buildSchema } from 'graphql';
import type * as library from '../../src';
import { MongodbEmitter } from '../../src/adapters/emitter';
import { contextOf, instrument } from '../../src/telemetry';
import {
  closeLater,
  freshDb,
  next,
  open,
  range,
  REPLICA_SET,
  startChild,
  TRANSPORTS,
  until,
  uriOf,
} from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import type { Ended } from './spans';
import { inSpan, mark, registerSdk, setUp } from './support';

it.each(TRANSPORTS)(
  'leads from a mutation to handlers in another process, on $transport [slow]',
  async ({ transport, uri }) => {
    const { spans, path } = registerSdk();
    const db = freshDb(uri);
    const pubsub = open(db, { transport });
    instrument(pubsub);
    const queues = openQueues(db, { pubsub });
    const scheduler = openScheduler(db, { pubsub, queues });
    await queues.bind('q', 'work');
    const child = startChild('traced', { uri: uriOf(uri, db), transport });
    await child.next();
    child.process.on('message', (span) => spans.push(span as Ended));
    const order = async () => {
      await pubsub.publish('news', 'message');
      await queues.publish('work', 'job');
      await scheduler.schedule({ topic: 'news', payload: 'reminder', delayMs: 1 });
      await scheduler.schedule({ topic: 'work', payload: 'later', deliverTo: 'queues', at: new Date() });
      await scheduler.schedule({ topic: 'news', payload: 'recurring', everyMs: 100, limit: 2 });
    };
    const schema = buildSchema('type Query { a: Int } type Mutation { order: Int }');

    await inSpan('mutation', () => graphql({ schema, source: 'mutation { order }', rootValue: { order } }));

    expect(
      await Promise.all(['message', 'job 1', 'job 2', 'follow-up 1', 'reminder', 'later 1', 'recurring'].map(path)),
    ).toEqual([
      'mutation > send > process > message',
      'mutation > send > process q > job 1',
      'mutation > send > process q > job 2',
      'mutation > send > process q > send > process q > follow-up 1',
      'mutation > schedule > send > process > reminder',
      'mutation > schedule > send > process q > later 1',
      'send > process > recurring',
    ]);
    const runs = () => spans.filter(({ name }) => name === 'recurring');
    await until(() => runs().length === 2);
    expect(runs()[0]!.traceId).not.toBe(runs()[1]!.traceId);
  },
);

it('keeps the traces of messages apart that share a write, live and in a replay', async () => {
  const { path } = registerSdk();
  const { pubsub, db } = await setUp();
  await pubsub.subscribe('t', (n) => mark(`live ${n}`));

  await Promise.all(range(3).map((n) => inSpan(`call ${n}`, () => pubsub.publish('t', n))));
  await pubsub.subscribe('t', (n) => mark(`replayed ${n}`), { after: 'earliest' });

  expect(await db.collection('mubsub').countDocuments({ 'packed.event': 't' })).toBe(1);
  for (const n of range(3)) {
    for (const kind of ['live', 'replayed'])
      expect(await path(`${kind} ${n}`)).toBe(`call ${n} > send > process > ${kind} ${n}`);
  }
});

it('goes through a transaction', async () => {
  const { path } = registerSdk();
  const db = freshDb(REPLICA_SET);
  await open(db, { transport: 'change-stream' }).ready();
  const { pubsub, queues, scheduler } = await setUp({}, db);
  await Promise.all([pubsub.subscribe('t', mark), scheduler.start()]);
  queues.work('q', ({ payload }) => mark(payload));

  await db.client.withSession((session) =>
    session.withTransaction(() =>
      inSpan('call', async () => {
        await pubsub.publish('t', 'a', { session });
        await queues.publish('work', 'b', { session });
        await scheduler.schedule({ topic: 't', payload: 'c' }, { session });
      }),
    ),
  );

  expect(await Promise.all(['a', 'b', 'c'].map(path))).toEqual([
    'call > send > process > a',
    'call > send > process q > b',
    'call > schedule > send > process > c',
  ]);
});

it("leaves an iterator's consumer in its own context, and tells it the message's", async () => {
  const { path, spans } = registerSdk();
  const { pubsub, db } = await setUp();
  const handled = open(db, { commonMessageHandler: () => 'replaced' });
  instrument(handled);
  const [payloads, messages, copies] = [pubsub.asyncIterator('t'), pubsub.messages('t'), handled.messages('t')];
  await handled.ready();
  const consumed = inSpan('consumer', async () => {
    const values = { payload: await next(payloads), message: await next(messages), copy: await next(copies), other: 1 };
    mark('plain');
    for (const [name, value] of Object.entries(values)) context.with(contextOf(value), () => mark(name));
    return values;
  });

  await inSpan('call', () => pubsub.publish('t', { id: 1 }));

  expect(Reflect.ownKeys((await consumed).payload)).toEqual(['id']);
  expect(await Promise.all(['plain', 'other', 'payload', 'message', 'copy'].map(path))).toEqual([
    'consumer > plain',
    'consumer > other',
    'call > send > receive > payload',
    'call > send > receive > message',
    'call > send > receive > copy',
  ]);
  expect(spans.filter(({ name }) => name === 'receive')).toHaveLength(2);
  context.with(contextOf(await next(pubsub.messages('t', { after: 'earliest' }))), () => mark('replayed'));
  expect(await path('replayed')).toBe('call > send > receive > replayed');
});

it("reaches an emitter's listeners", async () => {
  const { path } = registerSdk();
  const emitter = new MongodbEmitter({ pubsub: (await setUp()).pubsub }).on('paid', mark);

  await inSpan('call', () => emitter.emitAsync('paid', 'listener'));

  expect(await path('listener')).toBe('call > send > process > listener');
});

it("gives each run of a recurring schedule one trace for all its source's documents", async () => {
  const { path, ended } = registerSdk();
  const { pubsub, scheduler, db } = await setUp();
  await db.collection('users').insertMany([{ name: 'a' }, { name: 'b' }]);
  await pubsub.subscribe('t', ({ document }) => mark(document.name));

  await inSpan('call', async () => {
    await scheduler.schedule({
      key: 'k',
      topic: 't',
      cron: '0 0 1 1 *',
      source: { collection: 'users', query: {}, perDocument: true },
    });
    await scheduler.trigger('k');
  });

  expect([await path('a'), await path('b')]).toEqual(['fire > send > process > a', 'fire > send > process > b']);
  expect((await ended('a')).traceId).toBe((await ended('b')).traceId);
});

it('covers classes from another copy of the library', async () => {
  const { path } = registerSdk();
  let other!: typeof library;
  jest.isolateModules(() => (other = jest.requireActual('../../src')));

  for (const [name, Pub, Que] of [
    ['a', other, jest.requireActual<typeof library>('../../src')],
    ['b', jest.requireActual<typeof library>('../../src'), other],
  ] as const) {
    const pubsub = closeLater(new Pub.MongodbPubSub({ connectionDb: freshDb() }));
    const queues = new Que.WorkQueues({ pubsub });
    const scheduler = new Que.Scheduler({ pubsub, queues });
    queues.work('q', () => mark(name));
    await Promise.all([queues.bind('q', 'work'), scheduler.start()]);
    instrument(pubsub);

    await inSpan('call', () => scheduler.schedule({ topic: 'work', deliverTo: 'queues' }));

    expect(await path(name)).toBe(`call > schedule > send > process q > ${name}`);
  }
});

describe('the span of a handler', () => {
  const failed = (type: string) => ({
    kind: SpanKind.CONSUMER,
    status: { code: SpanStatusCode.ERROR },
    attributes: { 'error.type': type },
  });
  class Declined extends Error {}

  it.each([
    ['throws', () => JSON.parse('{'), 'SyntaxError'],
    ['rejects', () => Promise.reject(new Declined()), 'Declined'],
  ])('fails if a callback %s, which is still reported once', async (_, callback, type) => {
    const { ended } = registerSdk();
    const { pubsub } = await setUp();
    const errors: unknown[] = [];
    pubsub.on('error', (error) => errors.push(error));
    await pubsub.subscribe('t', callback);

    await pubsub.publish('t', 1);

    expect(await ended('process')).toMatchObject(failed(type));
    await until(() => errors.length > 0);
    expect(errors).toHaveLength(1);
  });

  it.each<[string, library.JobHandler, string]>([
    ['throws', () => Promise.reject(new Declined()), 'Declined'],
    ['gives up', (job) => job.giveUp(new RangeError()), 'RangeError'],
    ['stops at its timeout', (job) => once(job.signal, 'abort'), 'TIMEOUT'],
    ['ignores its timeout [slow]', () => new Promise(() => {}), 'TIMEOUT'],
  ])('fails if a job %s', async (_, handler, type) => {
    const { ended } = registerSdk();
    const { queues } = await setUp();
    queues.on('warning', () => {}).on('error', () => {});
    queues.work('q', handler, { maxAttempts: 1, timeoutMs: type === 'TIMEOUT' ? 20 : undefined });

    await queues.publish('work');

    expect(await ended('process q')).toMatchObject(failed(type));
  });

  it.each([
    ['is cancelled', 'Error'],
    ['outlasts its worker', 'CLOSED'],
  ])('ends if a job that never returns %s', async (_, type) => {
    const { ended } = registerSdk();
    const { queues } = await setUp();
    const worker = queues.work('q', () => new Promise(() => mark('started')));
    await queues.publish('work');
    await ended('started');

    await (type === 'CLOSED' ? worker.close({ timeoutMs: 1 }) : queues.cancel({ queue: 'q' }));

    expect(await ended('process q')).toMatchObject(failed(type));
  });
});
