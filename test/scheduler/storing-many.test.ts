// Many new schedules are stored by a pipeline, and a few by upserts.
import { freshDb, range, record, REPLICA_SET, STANDALONE, throughProxy } from '../support/harness';
import { openScheduler, payloadsOf } from '../support/scheduling';

const COUNT = 20;
const later = (key: string | undefined, payload: unknown) => ({ key, topic: 't', payload, at: '2100-01-01T00:00:00Z' });
const keyed = (payload: unknown) => range(COUNT).map((n) => later(`${n}`, payload));
const unkeyed = () => range(COUNT).map((n) => later(undefined, n));

async function setUp() {
  const db = freshDb();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const [near, far] = [openScheduler(db), openScheduler(proxied)];
  await far.count();
  return { proxy, near, far };
}

it.each([
  ['a standalone server', STANDALONE, {}],
  ['a replica set, with the strict API', REPLICA_SET, { serverApi: { version: '1', strict: true } }],
])('stores with no upsert just what an upsert does, on %s', async (_, uri, options: any) => {
  const [many, few] = [freshDb(uri, { ...options, monitorCommands: true }), freshDb(uri)];
  const payloads = ['$$NOW', { $literal: '$topic', 'a.b': [{ $add: [1, 2] }], '': null }, undefined, [[]], 2n ** 60n];
  const definitions = range(COUNT).map((n) => later(`$${n}`, payloads[n % payloads.length]));
  const commands = record(many.client, 'commandStarted');

  const answers = await openScheduler(many).scheduleMany(definitions);

  expect(commands.filter(({ command }) => command.update === 'mubsub_schedules')).toEqual([]);
  const scheduler = openScheduler(few);
  for (const [n, definition] of definitions.entries()) expect(await scheduler.schedule(definition)).toEqual(answers[n]);
  const [inserted, upserted] = await Promise.all(
    [many, few].map((db) => db.collection('mubsub_schedules').find().project({ series: 0 }).sort('_id').toArray()),
  );
  expect(inserted).toEqual(upserted);
});

it('keeps the state of stored schedules among the new ones, and lets the last of one key win', async () => {
  const scheduler = openScheduler(freshDb());
  await scheduler.schedule(later('3', 'old'));
  await scheduler.pause('3');

  const answers = await scheduler.scheduleMany([...keyed('new'), later('5', 'last')]);

  expect(answers.map(({ key }) => Number(key))).toEqual([...range(COUNT), 5]);
  expect(answers[3]).toMatchObject({ status: 'paused', payload: 'new' });
  expect(await scheduler.get('3')).toEqual(answers[3]);
  expect(await scheduler.get('5')).toMatchObject({ payload: 'last' });
  expect(await scheduler.count()).toBe(COUNT);
});

it('stores all if another process takes a key just before', async () => {
  const { proxy, near, far } = await setUp();
  const caught = proxy.delayRequest('$merge');
  const storing = far.scheduleMany(keyed('ours'));
  const sendOn = await caught;

  await near.schedule(later('7', 'theirs'));
  await sendOn();

  expect(payloadsOf(await storing)).toEqual(Array(COUNT).fill('ours'));
  expect(payloadsOf(await near.list())).toEqual(Array(COUNT).fill('ours'));
});

it('stores each once if the reply is lost', async () => {
  const { proxy, near, far } = await setUp();

  const [, answers] = await Promise.all([proxy.loseReplyTo('$merge'), far.scheduleMany(unkeyed())]);

  expect(await near.list()).toEqual(answers);
});

it('does not let a late copy bring cancelled schedules back', async () => {
  const { proxy, near, far } = await setUp();

  const [sendOn] = await Promise.all([proxy.delayRequest('$merge'), far.scheduleMany(unkeyed())]);
  expect(await near.cancelMany({ topic: 't' })).toBe(COUNT);
  await sendOn();

  expect(await near.count()).toBe(0);
});

it('stores into a database that has been dropped', async () => {
  const db = freshDb();
  const scheduler = openScheduler(db);
  await scheduler.scheduleMany(unkeyed());
  await db.dropDatabase();

  await scheduler.scheduleMany(unkeyed());

  expect(await db.collection('mubsub_schedules').countDocuments()).toBe(COUNT);
});
