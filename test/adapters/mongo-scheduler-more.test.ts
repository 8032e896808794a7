import { EventEmitter, on, once } from 'node:events';
import { type Db, ObjectId } from 'mongodb';
import { version } from '../../package.json';
import { freePort } from '../../scripts/ports';
import Scheduler, { type Options } from '../../src/adapters/mongo-scheduler-more';
import {
  closeLater,
  failure,
  freshDb,
  nextEvent,
  range,
  record,
  STANDALONE,
  startChild,
  take,
  until,
  uriOf,
} from '../support/harness';

const LATER = new Date('2100-01-01');
const EVEN_LATER = new Date('2100-01-02');

function create(db: Db = freshDb(), options?: Options) {
  return closeLater(new Scheduler(uriOf(STANDALONE, db), options));
}

/** Resolves when the scheduler has fired all that was due. */
async function drain(scheduler: Scheduler) {
  const heard = nextEvent(scheduler, 'last');
  await scheduler.schedule({ name: 'last' });
  await heard;
}

function waitingJobs(db: Db, count: number) {
  const jobs = db.collection('scheduled_events_v2_jobs');
  const schedules = db.collection('scheduled_events_v2_schedules');
  return until(async () => (await jobs.countDocuments({ state: 'waiting' })) === count && !(await schedules.findOne()));
}

describe('firing', () => {
  it('gives each event to one of the instances that listen [slow]', async () => {
    const db = freshDb();
    const instances = range(4).map(() => create(db));
    const heard = instances.slice(1).map((each) => record(each, 'order'));
    await instances[0]!.scheduleBulk(range(200).map((id) => ({ name: 'order', id, data: id })));
    await until(() => heard.flat().length >= 200);
    await Promise.all(instances.map((each) => each.close()));

    expect(
      heard
        .flat()
        .map(({ data }) => data)
        .sort((a, b) => a - b),
    ).toEqual(range(200));
  });

  it('keeps an event, listed, until an instance listens', async () => {
    const db = freshDb();
    const scheduler = create(db);
    await scheduler.schedule({ name: 'order', data: 1 });
    await waitingJobs(db, 1);

    expect(await scheduler.findByName({ name: 'order' })).toMatchObject([{ data: 1, status: 'ready' }]);
    expect(await once(scheduler, 'order')).toMatchObject([{ data: 1 }, null]);
    expect(await scheduler.findByName({ name: 'order' })).toEqual([]);
  });

  it('gives a once listener one event, and keeps the others', async () => {
    const db = freshDb();
    const scheduler = create(db);
    await scheduler.scheduleBulk(range(5).map((id) => ({ name: 'order', id })));
    await waitingJobs(db, 5);
    const ids = [];
    while (ids.length < 5) ids.push((await nextEvent(scheduler, 'order')).storage.id);

    expect(ids.sort()).toEqual(range(5));
  });

  it('still serves listeners that are added after removeAllListeners', async () => {
    const scheduler = create();
    scheduler.on('order', () => {}).removeAllListeners();
    await scheduler.schedule({ name: 'order', data: 1 });

    expect((await nextEvent(scheduler, 'order')).data).toBe(1);
  });

  it('hands an event to another instance when its process dies [slow]', async () => {
    const db = freshDb();
    const child = startChild('stuck-listener', { uri: uriOf(STANDALONE, db) });
    const scheduler = create(db);
    await scheduler.schedule({ name: 'order', data: 1 });
    await child.next();
    await child.kill();
    // The dead process's lease, made to run out now.
    await db.collection('scheduled_events_v2_jobs').updateMany({}, { $set: { due: new Date(0) } });

    expect((await nextEvent(scheduler, 'order')).data).toBe(1);
  });

  it('only schedules with doNotFire', async () => {
    const db = freshDb();
    const passive = create(db, { doNotFire: true });
    const heard = record(passive, 'order');
    await passive.schedule({ name: 'order' });

    expect((await nextEvent(create(db), 'order')).name).toBe('order');
    expect(heard).toEqual([]);
  });

  it("sends a listener's failure to 'error' with the event, and calls the other listeners", async () => {
    const scheduler = create();
    const failed = once(scheduler, 'error');
    scheduler.on('order', () => JSON.parse('{'));
    const heard = record(scheduler, 'order');
    await scheduler.schedule({ name: 'order' });

    expect(await failed).toMatchObject([{ name: 'SyntaxError' }, { name: 'order' }]);
    expect(heard).toHaveLength(1);
  });

  it('keeps the types in a query', async () => {
    const db = freshDb();
    const match = { owner: new ObjectId(), name: 'Ada', note: 'since 2020-01-01T00:00:00.000Z', at: new Date(5) };
    await db.collection('people').insertMany([match, { ...match, _id: new ObjectId(), name: 'Bob' }]);
    const scheduler = create(db);
    const query = { owner: match.owner, name: /^a/i, note: match.note, at: match.at };
    await scheduler.schedule({ name: 'order', collection: 'people', query });

    const [event, docs] = await once(scheduler, 'order');
    expect(docs).toEqual([match]);
    expect(event.storage.query).toEqual(query);
  });

  it('keeps a cron going whose emitPerDoc matches nothing [slow]', async () => {
    const db = freshDb();
    const scheduler = create(db);
    const heard = on(scheduler, 'tick');
    await scheduler.schedule({
      name: 'tick',
      cron: '* * * * * *',
      collection: 'people',
      options: { emitPerDoc: true },
    });
    await until(() => db.collection('scheduled_events_v2_schedules').findOne({ runCount: { $gt: 0 } }));
    await db.collection<any>('people').insertOne({ _id: 1 });

    const [first, second] = await take(heard, 2);
    expect([first![1], second![1]]).toEqual([{ _id: 1 }, { _id: 1 }]);
    expect(second![0].conditions.after.getTime()).toBeGreaterThan(first![0].conditions.after.getTime());
  });

  it('fires nothing while disabled, not even new events, and then all that is due', async () => {
    const db = freshDb();
    const scheduler = create(db);
    const heard = record(scheduler, 'order');
    await scheduler.schedule({ name: 'old', after: LATER });
    expect(await scheduler.disable()).toMatchObject({ matchedCount: 1, modifiedCount: 1 });
    await scheduler.schedule({ name: 'order' });

    expect((await scheduler.list()).map(({ status }) => status)).toEqual(['disabled', 'disabled']);
    expect(heard).toEqual([]);
    expect(await scheduler.enable()).toMatchObject({ matchedCount: 2, modifiedCount: 2 });
    await until(() => heard.length === 1);
  });

  it.each(['enable', 'schedule'])('holds a disabled event until %s', async (how) => {
    const scheduler = create();
    const heard = record(scheduler, 'order');
    await scheduler.schedule({ name: 'order', status: 'disabled' });
    await drain(scheduler);
    expect(heard).toEqual([]);

    await (how === 'enable' ? scheduler.enable() : scheduler.schedule({ name: 'order' }));
    await until(() => heard.length === 1);
  });

  it('serves the listeners of customEventEmitter, whenever they are added', async () => {
    const customEventEmitter = new EventEmitter();
    const scheduler = create(freshDb(), { customEventEmitter });
    await scheduler.scheduleBulk([1, 2].map((id) => ({ name: 'order', id })));
    const events = [await nextEvent(customEventEmitter, 'order'), await nextEvent(customEventEmitter, 'order')];

    expect(events.map(({ storage }) => storage.id).sort()).toEqual([1, 2]);
  });
});

describe('managing events', () => {
  it('replaces only an event whose name, time, cron, id, collection and query are all the same', async () => {
    const scheduler = create(freshDb(), { doNotFire: true });
    const variants = [
      ...[{}, { after: LATER }, { after: EVEN_LATER }, { id: 1 }, { cron: '0 9 * * *' }, { cron: '0 21 * * *' }],
      ...[/a/, /b/].map((name) => ({ collection: 'people', query: { name } })),
    ];
    const events = variants.map((variant) => ({ name: 'order', ...variant }));

    expect(await scheduler.scheduleBulk(events)).toMatchObject({ nUpserted: 8, nMatched: 0 });
    expect(await scheduler.scheduleBulk(events)).toMatchObject({ nUpserted: 0, nMatched: 8 });
    expect(await scheduler.list()).toHaveLength(8);
  });

  it('makes one event of concurrent registrations', async () => {
    const db = freshDb();
    await Promise.all(range(4).map(() => create(db).schedule({ name: 'report', cron: '0 9 1 1 *' })));

    expect(await create(db).list()).toHaveLength(1);
  });

  it('takes the event as it was at the call', async () => {
    const scheduler = create();
    const data = { n: 1 };
    const stored = scheduler.schedule({ name: 'order', after: LATER, data });
    data.n = 2;
    await stored;

    expect(await scheduler.list()).toMatchObject([{ data: { n: 1 } }]);
  });

  it('stores nothing for a cron whose endDate has passed', async () => {
    const scheduler = create();
    const result = await scheduler.schedule({ name: 'report', cron: '* * * * *', endDate: new Date('2020-01-01') });

    expect(result.lastErrorObject.n).toBe(0);
    expect(await scheduler.list()).toEqual([]);
  });

  it('finds and removes by an id of any type, and only that', async () => {
    const scheduler = create();
    const [first, second] = [new ObjectId(), new ObjectId()];
    await scheduler.scheduleBulk(
      [first, second.toHexString(), 'order-42', 0, 'stays'].map((id) => ({ name: 'order', after: LATER, id })),
    );

    for (const id of [first.toHexString(), second, 'order-42', 0]) {
      expect(await scheduler.findByStorageId({ id })).toHaveLength(1);
      expect(await scheduler.remove({ name: 'order', id })).toEqual({ deletedCount: 1, result: { n: 1, ok: 1 } });
    }
    expect(await scheduler.list()).toMatchObject([{ storage: { id: 'stays' } }]);
  });

  it.each(['remove', 'purge'])('lets %s delete an event that waits for a listener', async (how) => {
    const db = freshDb();
    const scheduler = create(db);
    await scheduler.schedule({ name: 'order', data: 'removed' });
    await waitingJobs(db, 1);
    const result = await (how === 'remove' ? scheduler.remove({ name: 'order' }) : scheduler.purge({ force: true }));
    await scheduler.schedule({ name: 'order', data: 'last' });

    expect(result.deletedCount).toBe(1);
    expect((await nextEvent(scheduler, 'order')).data).toBe('last');
  });

  it('refuses what it cannot use, by rejection or callback, and changes nothing', async () => {
    const scheduler: any = create();
    await scheduler.schedule({ name: 'order', after: LATER });
    const refusals = [
      ['remove', { name: 5 }, 'name is 5'],
      ['remove', { name: 'order', eventId: 'x' }, 'eventId is "x"'],
      ['remove', { name: 'order', after: 'soon' }, 'ISO 8601'],
      ['remove', { name: 'order', after: undefined }, 'after is undefined'],
      ['remove', { name: 'order', id: undefined }, 'id is undefined'],
      ['remove', { name: 'order', id: { $ne: null } }, 'id is a query'],
      ['remove', { name: 'order', ids: [1] }, 'is unknown'],
      ['purge', undefined, 'force: true'],
      ['schedule', undefined, 'Pass an object'],
      ['schedule', { name: '' }, 'name is empty'],
      ['schedule', { name: 'error' }, 'Choose another'],
      ['schedule', { name: 'a', after: {} }, 'Pass a Date'],
      ['schedule', { name: 'a', cron: 'often' }, 'has 1 field'],
      ['scheduleBulk', [], 'at least one'],
      [
        'scheduleBulk',
        Object.freeze([
          { name: 'a', after: LATER },
          { name: 'b', cron: 'often' },
        ]),
        'events[1]: cron',
      ],
      ['findByName', {}, 'name is undefined'],
      ['findByStorageId', {}, 'id is undefined'],
      ['list', { asc: 2 }, 'asc is'],
    ] as const;
    for (const [method, argument, message] of refusals) {
      await expect(scheduler[method](argument)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
      expect(await new Promise((resolve) => scheduler[method](argument, resolve))).toEqual(
        failure('INVALID_ARGUMENT', message),
      );
    }

    expect(await scheduler.list()).toMatchObject([{ name: 'order' }]);
  });
});

describe('connecting and closing', () => {
  it('honours dbname and schedulerCollectionName, and ignores the options of driver 3', async () => {
    const db = freshDb();
    const options = { dbname: db.databaseName, schedulerCollectionName: 'tasks', useNewUrlParser: false };
    await closeLater(new Scheduler(STANDALONE, options)).schedule({ name: 'order', after: LATER });

    expect(await closeLater(new Scheduler(db, { schedulerCollectionName: 'tasks' })).list()).toHaveLength(1);
    expect(await create(db).list()).toEqual([]);
  });

  it('logs in by an encoded password or by auth', async () => {
    const db = freshDb();
    await db.command({ createUser: 'ada', pwd: 'p@ss:/', roles: ['readWrite'] });
    const uri = uriOf(STANDALONE, db);
    const list = (...args: [string, Options?]) =>
      closeLater(new Scheduler(...args))
        .on('error', () => {})
        .list();

    expect(await list(uri.replace('//', `//ada:${encodeURIComponent('p@ss:/')}@`))).toEqual([]);
    expect(await list(uri, { auth: { user: 'ada', password: 'p@ss:/' } })).toEqual([]);
    await expect(list(uri, { auth: { user: 'ada', password: 'wrong' } })).rejects.toThrow('Authentication failed');
  });

  it("rejects calls and emits 'error' when the server cannot be reached", async () => {
    const scheduler = closeLater(
      new Scheduler(`mongodb://127.0.0.1:${await freePort()}/a?serverSelectionTimeoutMS=50`),
    );
    const errors = record(scheduler, 'error');

    await expect(scheduler.schedule({ name: 'order' })).rejects.toEqual(failure('TIMEOUT'));
    expect(await until(() => errors[0])).toEqual(failure('TIMEOUT'));
  });

  it('refuses a bad connection at once, without showing its password', () => {
    expect(() => new Scheduler('mongodb://ada:secret@@/')).toThrow(failure('INVALID_ARGUMENT', /^(?!.*secret)/));
    expect(() => new Scheduler(undefined as any)).toThrow(failure('INVALID_ARGUMENT', 'connection string'));
  });

  it('finishes calls on close, and lets the process exit [slow]', async () => {
    const db = freshDb();
    const child = startChild('old-scheduler-closer', { uri: uriOf(STANDALONE, db) });
    expect(await child.exited).toBe(0);

    const scheduler = create(db);
    expect(await scheduler.list()).toMatchObject([{ name: 'order' }]);
    await scheduler.close();
    await expect(scheduler.list()).rejects.toEqual(failure('CLOSED'));
  });

  it('tells its version', () => {
    expect([Scheduler.version(), create().version()]).toEqual([version, version]);
  });
});
