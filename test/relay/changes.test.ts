import { AsyncLocalStorage } from 'node:async_hooks';
import { ObjectId } from 'mongodb';
import { publishChanges } from '../../src/changes';
import { PathProjection } from '../../src/changes/projection';
import { failure, freshDb, next, open, range, REPLICA_SET, take, until } from '../support/harness';
import { openQueues } from '../support/scheduling';
import { SERVER_MAJOR } from '../support/versions';
import { abort, byId, commit, leaseOf, setUp } from './support';

const MB = 1_000_000;

describe.each(['capped', 'change-stream'] as const)('on the %s transport', (transport) => {
  it('publishes each kind of change from now on, in commit order, and none that is aborted', async () => {
    const { db, orders, feed, received } = await setUp(freshDb(REPLICA_SET), { transport });
    await orders.insertOne({ _id: 'before' });
    await feed();
    const [id, at] = [new ObjectId(), expect.any(Date)];
    const after = async (write: Promise<unknown>) => write.then(() => next(received));

    await abort(db, (session) => orders.insertOne({}, { session }));
    const inserted = await after(commit(db, (session) => orders.insertOne({ _id: id, a: 1, b: /x/i }, { session })));
    expect(inserted).toEqual({ operation: 'insert', id, at, document: { _id: id, a: 1, b: /x/i } });
    expect(Math.abs(inserted.at - Date.now())).toBeLessThan(120_000);
    expect(await after(orders.updateOne({ _id: id }, { $set: { a: 2 }, $unset: { b: true } }))).toEqual({
      ...{ operation: 'update', id, at, document: { _id: id, a: 2 }, updatedFields: { a: 2 }, removedFields: ['b'] },
    });
    expect(await after(orders.replaceOne({ _id: id }, { c: 3 }))).toEqual({
      operation: 'replace',
      id,
      at,
      document: { _id: id, c: 3 },
    });
    expect(await after(orders.deleteOne({ _id: id }))).toEqual({ operation: 'delete', id, at });
  });

  it('publishes each change once while three instances take turns, and those made while none ran', async () => {
    const { db, orders, feed, idsSoFar, errors, gaps } = await setUp(freshDb(REPLICA_SET), { transport });
    const feeds = await Promise.all(range(3).map(() => feed({ ...byId, pubsub: open(db), leaseMs: 600_000 })));
    let count = 0;
    const write = () => orders.insertMany(range(50).map(() => ({ _id: count++ })));

    for (const each of feeds) await Promise.all([write(), each.close()]);
    await write();
    await feed(byId);

    expect([await idsSoFar(), errors, gaps]).toEqual([range(count), [], []]);
  });
});

it('gives a change one topic, several or none, and runs async functions in order and in the context of the call', async () => {
  const { pubsub, orders, feed } = await setUp();
  const messages = pubsub.messages('order.*', { pattern: true });
  const tenant = new AsyncLocalStorage<string>();
  await tenant.run('ours', () =>
    feed({
      topic: async ({ document }) => document!.topics,
      payload: ({ id }) => (id === 0 ? orders.findOne().then(() => 'slow') : tenant.getStore()),
    }),
  );

  await orders.insertMany([
    { _id: 0, topics: 'order.a' },
    { _id: 1 },
    { _id: 2, topics: ['order.b', 'order.c', 'order.b'] },
  ]);

  expect((await take(messages, 3)).map(({ topic, payload }) => `${topic} ${payload}`)).toEqual([
    'order.a slow',
    'order.b ours',
    'order.c ours',
  ]);
});

it('reports a change that it cannot publish with its id, and goes on', async () => {
  const { orders, feed, idsSoFar, errors } = await setUp(freshDb(REPLICA_SET), { channelOptions: { size: MB } });
  const fail = () => {
    throw new Error('No.');
  };
  await feed({
    topic: ({ id }) => (id === 'topic' ? fail() : id === 'empty' ? '' : 't'),
    payload: ({ id }) =>
      ({ rejects: () => Promise.resolve().then(fail), large: () => 'x'.repeat(2 * MB) })[id as string]?.() ?? id,
  });

  await orders.insertMany([0, 'topic', 'empty', 'rejects', 'large', 1].map((_id) => ({ _id })));

  expect(await idsSoFar()).toEqual([0, 1]);
  expect(errors.map(({ id, code }) => `${id} ${code}`)).toEqual([
    ...['topic', 'empty', 'rejects'].map((id) => `${id} INVALID_ARGUMENT`),
    'large PAYLOAD_TOO_LARGE',
  ]);
  expect(errors[0].message).toBe('The feed "orders" has skipped a change to the document topic: No.');
});

it('publishes a document of 15 MB, and skips a change that has two of them [slow]', async () => {
  const { orders, feed, received, errors } = await setUp();
  await feed();

  await orders.insertOne({ _id: 0, text: 'a'.repeat(15 * MB) });
  expect((await next(received)).document.text).toHaveLength(15 * MB);
  await orders.updateOne({ _id: 0 }, { $set: { text: 'b'.repeat(15 * MB) } });
  await orders.insertOne({ _id: 1 });

  expect((await next(received)).id).toBe(1);
  expect(errors).toMatchObject([{ code: 'PAYLOAD_TOO_LARGE', id: 0 }]);
});

it('gives the stored images for as long as the collection keeps them', async () => {
  const { db, orders, feed, received } = await setUp();
  const start = () =>
    feed({ operations: ['update'], payload: ({ before, document }) => `${before?.n} ${document?.n}` });
  const keepImages = (enabled: boolean) => db.command({ collMod: 'orders', changeStreamPreAndPostImages: { enabled } });
  const increment = () => orders.updateOne({}, { $inc: { n: 1 } });
  await orders.insertOne({ n: 0 });
  await (await start()).close();

  await increment();
  if (SERVER_MAJOR >= 6) await keepImages(true);
  await increment().then(increment);
  if (SERVER_MAJOR >= 6) await keepImages(false);
  await increment();
  await start();

  const lookedUp = 'undefined 4';
  expect(await take(received, 4)).toEqual([
    lookedUp,
    ...(SERVER_MAJOR >= 6 ? ['1 2', '2 3'] : [lookedUp, lookedUp]),
    lookedUp,
  ]);
});

it('goes on from its position with other operations', async () => {
  const { orders, feed, received, gaps } = await setUp();
  const first = await feed({ ...byId, operations: ['insert'] });
  await orders.insertOne({ _id: 0 });
  await next(received);
  await first.close();

  await orders.insertOne({ _id: 1 });
  await orders.deleteOne({ _id: 0 });
  await feed({ operations: ['delete'] });

  expect([await next(received), gaps]).toMatchObject([{ operation: 'delete', id: 0 }, []]);
});

it.each([[{ hash: 0, 'card.number': 0, 'keys.value': 0 }], [{ name: 1, 'card.brand': 1, 'keys.label': 1 }]] as const)(
  'leaves out of documents and of updates what the projection %j does',
  async (projection) => {
    const { orders, feed, received } = await setUp();
    await feed({ projection });
    const fields = (secret: object, n: number) => ({
      name: `n${n}`,
      card: { brand: `b${n}` },
      keys: [{ label: `l${n}` }],
      ...secret,
    });
    const whole = (n: number) => ({
      name: `n${n}`,
      hash: `secret${n}`,
      card: { brand: `b${n}`, number: `secret${n}` },
      keys: [{ label: `l${n}`, value: `secret${n}` }],
    });

    await orders.insertOne({ _id: 0, ...whole(0) });
    await orders.updateOne({}, { $set: whole(1) });
    await orders.updateOne({}, { $set: { 'card.number': 'secret', 'keys.0.value': 'secret', 'keys.0.label': 'l2' } });
    await orders.updateOne({}, { $unset: { hash: true, card: true } });

    const changes = await take(received, 4);
    expect(JSON.stringify(changes)).not.toMatch(/secret|hash/);
    expect(changes[0].document).toEqual(fields({ _id: 0 }, 0));
    expect(changes.slice(1).map(({ updatedFields }) => updatedFields)).toEqual([
      fields({}, 1),
      { 'keys.0.label': 'l2' },
      {},
    ]);
    expect(changes[3].removedFields).toEqual(['card']);
  },
);

it('projects the paths below a named field, and no field whose name only begins alike', () => {
  const values = { 'a.b.c': 1, ab: 2, 'd.7': new Date(0) };

  expect(new PathProjection({ a: false }).fields(values)).toEqual({ ab: 2, 'd.7': new Date(0) });
  expect(new PathProjection({ a: true, 'd.e': true }).fields(values)).toEqual({ 'a.b.c': 1 });
  expect(new PathProjection({ _id: true }).fields(values)).toEqual({});
});

it.each(['onGap', "'gap'"])('tells %s of a dropped collection, and goes on', async (how) => {
  const { orders, feed, idsSoFar, gaps } = await setUp();
  const called: Error[] = [];
  await feed({ ...byId, ...(how === 'onGap' && { onGap: (error) => called.push(error) }) });

  await orders.insertOne({ _id: 0 });
  await orders.drop();
  await orders.insertOne({ _id: 1 });

  expect(await idsSoFar()).toEqual([0, 1]);
  const gap = [failure('MESSAGES_LOST', /"orders" has missed changes.*dropped/)];
  expect([called, gaps]).toEqual(how === 'onGap' ? [gap, []] : [[], gap]);
});

it('reports a gap and goes on when its stored position is deleted', async () => {
  const { db, feed, idsSoFar, gaps } = await setUp();
  await feed({ ...byId, leaseMs: 600 });
  await leaseOf(db);

  await db.collection('mubsub_relays').drop();

  await until(() => gaps.length > 0);
  expect([await idsSoFar(), gaps]).toEqual([[], [failure('MESSAGES_LOST', 'position is gone')]]);
});

it("makes jobs that run in the order of each document's changes", async () => {
  const { db, pubsub, orders, feed } = await setUp();
  const queues = openQueues(db, { pubsub });
  await queues.bind('q', 't');
  const ids = [new ObjectId(), 7, { tenant: 'a', n: 1 }];
  await orders.insertMany(ids.map((_id) => ({ _id })));
  await feed({ deliverTo: 'queues', queues, payload: ({ updatedFields }) => updatedFields!.n });
  const ran: Record<string, number[]> = {};
  queues.work('q', ({ group, payload }) => void (ran[group!] ??= []).push(payload), { concurrency: 10 });

  await commit(db, async (session) => {
    for (const n of range(10)) await orders.updateMany({}, { $set: { n } }, { session });
  });

  await until(() => Object.values(ran).flat().length === 30);
  expect(ran).toEqual({
    [(ids[0] as ObjectId).toHexString()]: range(10),
    7: range(10),
    '{"tenant":"a","n":1}': range(10),
  });
});

it('frees its lease when the instance closes', async () => {
  const { db, pubsub, feed } = await setUp();
  await feed();
  await leaseOf(db);

  await pubsub.close();

  expect(await db.collection('mubsub_relays').findOne()).not.toHaveProperty('lease');
});

it('refuses what cannot work, and names the fix', async () => {
  const { db, pubsub, orders, feed } = await setUp();
  await feed();
  await db.createCollection('view', { viewOn: 'orders', pipeline: [] });
  const calls: [any, object, string][] = [
    [db.collection('other'), {}, 'belongs to a feed of'],
    [db.collection('mubsub'), { name: 'n' }, 'belongs to the channel'],
    [db.collection('view'), { name: 'n' }, 'Pass a collection'],
    ['orders', {}, "Pass db.collection('name')"],
    [orders, { name: undefined }, 'name is undefined'],
    [orders, { topic: undefined }, 'topic is undefined'],
    [orders, { filter: {} }, '"filter" is unknown'],
    [orders, { operations: ['drop'] }, "Use one of 'insert'"],
    [orders, { deliverTo: 'queues' }, 'Pass your WorkQueues'],
    [orders, { queues: openQueues(db) }, "Add deliverTo: 'queues'"],
  ];

  for (const [collection, options, fix] of calls) {
    const call = publishChanges(collection, { pubsub, name: 'orders', topic: 't', ...options });
    await expect(call).rejects.toEqual(failure('INVALID_ARGUMENT', fix));
  }
  await expect((await setUp(freshDb())).feed()).rejects.toEqual(failure('UNSUPPORTED', '--replSet'));
  expect(await db.collection('mubsub_relays').countDocuments()).toBe(1);
});
