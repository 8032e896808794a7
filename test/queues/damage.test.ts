// Documents and indexes that somebody has changed by hand stop no other work.
import { failure, freshDb, range, record, REPLICA_SET, STANDALONE, until } from '../support/harness';
import { openQueues, payloadsOf, setUpScheduler } from '../support/scheduling';
import { results, setUp } from './flow/support';

describe.each([
  ['a standalone server', STANDALONE],
  ['a replica set', REPLICA_SET],
])('on %s', (_, uri) => {
  it.each([
    ['failures', 7],
    ['payload', null],
    ['attempts', null],
    ['runAt', 'soon'],
    ['v', null],
  ])('a job whose %s is %j is dead with the reason, and its batch runs', async (field, value) => {
    const { db, queues, publish, stored } = await setUp({}, uri);
    const handles = await Promise.all(range(6).map((n) => publish(n)));
    const [bad] = handles.splice(2, 1);
    await db.collection<any>('mubsub_jobs').updateOne({ _id: bad!.id }, { $set: { [field]: value } });
    expect(await queues.find()).toHaveLength(6);
    const failures = record(queues, 'failed');

    queues.work('q', ({ payload }) => payload, { concurrency: 10 });

    expect(await results(handles)).toEqual([0, 1, 3, 4, 5]);
    await expect(bad!.result()).rejects.toThrow(`damaged: its field ${field} is`);
    await until(() => failures.length);
    expect([await stored(bad!), failures]).toMatchObject([{ state: 'dead' }, [{ id: bad!.id, dead: true }]]);
    expect(await queues.remove({ id: bad!.id })).toBe(1);
  });

  it.each([
    ['payload', null],
    ['topic', null],
    ['attempts', null],
    ['timing', 3],
    ['runCount', 'many'],
    ['v', 'one'],
  ])('a schedule whose %s is %j has failed with the reason, and five others fire', async (field, value) => {
    const { db, scheduler, firedWithin } = await setUpScheduler({}, uri);
    await scheduler.scheduleMany(range(6).map((n) => ({ key: `${n}`, topic: 't', payload: n, at: new Date(n) })));
    await db.collection<any>('mubsub_schedules').updateOne({ _id: '2' }, { $set: { [field]: value } });
    const reason = expect.stringContaining(`damaged: its field ${field} is`);
    expect((await scheduler.list())[2]).toMatchObject({ key: '2', status: 'failed', error: reason });
    const errors = record(scheduler, 'error');

    await scheduler.start();

    expect(payloadsOf(await firedWithin(0))).toEqual([0, 1, 3, 4, 5]);
    await until(() => errors.length);
    expect([errors, await scheduler.list({ status: 'failed' })]).toMatchObject([[{ message: reason }], [{ key: '2' }]]);
    expect(await scheduler.cancel('2')).toBe(true);
  });

  it('refuses the job that a unique index of the application refuses, and stores the rest of its batch', async () => {
    const { db, queues, publish } = await setUp({}, uri);
    await db.collection('mubsub_jobs').createIndex({ tid: 1 }, { unique: true, sparse: true, name: 'mine' });
    await publish('first', { tid: 'x' });

    const outcomes = await Promise.allSettled(
      [{}, { tid: 'x' }, { tid: 'x', key: 'a' }, { tid: 'x', key: 'b' }, { key: 'c' }].map((more, n) =>
        publish(n, more),
      ),
    );

    const refused = { status: 'rejected', reason: failure('INVALID_ARGUMENT', 'unique index "mine"') };
    expect(outcomes).toMatchObject([{ status: 'fulfilled' }, refused, refused, refused, { status: 'fulfilled' }]);
    expect((await queues.find()).map(({ payload }) => payload)).toEqual(['first', 0, 4]);
  });

  it.each(['the jobs', 'the database'])('keeps keys unique after %s was dropped under a publisher', async (what) => {
    const { db, queues, publish } = await setUp({}, uri);
    await publish('before', { key: 'k' });
    await (what === 'the jobs' ? db.collection('mubsub_jobs').drop() : db.dropDatabase());
    await queues.bind('q', 't');

    const handles = [await publish(1, { key: 'k' }), await publish(2, { key: 'k' })];

    expect([handles[1]!.id, await queues.find()]).toMatchObject([handles[0]!.id, [{ payload: 1 }]]);
    expect(await db.collection('mubsub_jobs').indexes()).toHaveLength(4);
  });
});

it("gives each caller its own outcome when the collection's validator refuses one job", async () => {
  const { db, publish } = await setUp();
  await db.command({ collMod: 'mubsub_jobs', validator: { tid: { $ne: 'bad' } } });

  const outcomes = await Promise.allSettled(['a', 'bad', 'c'].map((tid) => publish(0, { tid })));

  expect(outcomes).toMatchObject([{ status: 'fulfilled' }, { reason: { code: 121 } }, { status: 'fulfilled' }]);
});

it('reports jobs that share a key, keeps them, and builds the index again', async () => {
  const { db, publish } = await setUp();
  const [first, second] = [await publish(1, { key: 'k' }), await publish(2)];
  await db.collection('mubsub_jobs').dropIndex('key');
  await db.collection<any>('mubsub_jobs').updateOne({ _id: second.id }, { $set: { key: 'k' } });

  const later = openQueues(db);
  const warnings = record(later, 'warning');
  later.work('q', ({ payload }) => payload);

  expect(await later.publish('t', 3, { key: 'k' })).toMatchObject([{ id: first.id }]);
  expect(await results([first, second])).toEqual([1, 2]);
  expect(warnings).toMatchObject([{ message: expect.stringMatching(/2 documents have .*"key":"k"/) }]);
});

it.each(['heavy', -5, NaN, 1e300])('fires a schedule whose weight is %j, and those after it', async (weight) => {
  const { db, scheduler, firedWithin } = await setUpScheduler();
  await scheduler.scheduleMany(range(3).map((n) => ({ key: `${n}`, topic: 't', payload: n, at: new Date(n) })));
  await db.collection<any>('mubsub_schedules').updateOne({ _id: '0' }, { $set: { weight } });

  await scheduler.start();

  expect([payloadsOf(await firedWithin(0)), await firedWithin(0)]).toEqual([range(3), []]);
});

it('lists the other schedules beside one of a newer format', async () => {
  const { db, scheduler } = await setUpScheduler();
  await scheduler.scheduleMany(range(2).map((n) => ({ key: `${n}`, topic: 't', at: new Date(n) })));
  await db.collection<any>('mubsub_schedules').updateOne({ _id: '0' }, { $set: { v: 7 } });

  expect(await scheduler.list()).toMatchObject([{ error: expect.stringContaining('v is 7') }, { status: 'active' }]);
});

it('goes by the id of a damaged binding, and warns of one whose id is damaged too', async () => {
  const db = freshDb();
  const queues = openQueues(db);
  const warnings = record(queues, 'warning');
  await Promise.all([queues.bind('good', 'a.b'), queues.bind('hurt', 'a.*', { pattern: true })]);
  const bindings = db.collection<any>('mubsub_bindings');
  await bindings.updateOne({ queue: 'hurt' }, { $set: { topic: null, queue: 4 } });
  await bindings.insertOne({ _id: 'junk', pattern: true });

  expect(await queues.publish('a.b')).toMatchObject([{ queue: 'good' }, { queue: 'hurt' }]);
  expect(warnings.map(({ message }) => message).join()).toMatch(/junk is damaged/);
  expect(await queues.bindings()).toContainEqual({ queue: 'hurt', topic: 'a.*', pattern: true });
  expect(await queues.unbind('hurt', 'a.*')).toBe(true);
});

it.each([null, 5, [null, ['x', 1], [1e15, 'y']]].map((starts) => [starts]))(
  'goes on under a rate limit whose log is %j',
  async (starts) => {
    const { db, queues } = await setUp();
    await queues.configure('q', { rateLimit: { max: 1, perMs: 3_600_000 } });
    await db.collection<any>('mubsub_meta').insertOne({ _id: 'rate q', v: 1, starts });
    queues.work('q', () => 'ran');

    expect(await queues.request('t')).toBe('ran');
  },
);

it('names a queue whose limits are damaged, and configure repairs them', async () => {
  const { db, queues, publish } = await setUp();
  await db.collection<any>('mubsub_meta').insertOne({ _id: 'queue q', v: null, rateLimit: 5 });
  const errors = record(queues, 'error');
  const handle = await publish();
  queues.work('q', () => 'ran');

  expect(await until(() => errors[0])).toEqual(failure('INVALID_ARGUMENT', /"q".*rateLimit is 5.*configure/));
  expect((await queues.stats()).q!.waiting).toBe(1);
  await queues.configure('q', { rateLimit: null });
  expect(await handle.result()).toBe('ran');
});
