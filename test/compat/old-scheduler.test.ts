import EventEmitter3 from 'eventemitter3';
import { type Db, ObjectId } from '../../node_modules/mongodb';
import Scheduler, { importScheduledEvents } from '../../src/adapters/mongo-scheduler-more';
import {
  closeLater,
  connect,
  failure,
  freshDb,
  nextEvent,
  range,
  record,
  STANDALONE,
  until,
  uriOf,
} from '../support/harness';
import { start } from './support';

const PEOPLE = [
  { _id: 1, paid: true, born: new Date(0) },
  { _id: 2, paid: false, born: new Date(1) },
];

async function withPeople() {
  const db = freshDb();
  await db.collection<any>('people').insertMany(PEOPLE);
  return db;
}

describe('in place of mongo-scheduler-more 2.4.0', () => {
  it.each(['managing', 'firing'])('gives the same results when %s', async (scenario) => {
    const run = async (ours: boolean) => start('old-scheduler', await withPeople(), { scenario, ours }).next();
    const [theirs, ours] = await Promise.all([run(false), run(true)]);

    expect(ours).toEqual(theirs);
  });

  it('takes an EventEmitter3 as customEventEmitter', async () => {
    const customEventEmitter = new EventEmitter3();
    await closeLater(new Scheduler(freshDb(), { customEventEmitter })).schedule({ name: 'order', data: 1 });

    expect((await nextEvent(customEventEmitter, 'order')).data).toBe(1);
  });
});

describe('importScheduledEvents', () => {
  /** Besides the due events, three can be taken and five cannot. */
  async function setUp(due = 1) {
    const db = await withPeople();
    const old = start('old-scheduler', db, { scenario: 'fixtures', due });
    await old.next();
    await old.kill();
    const source = db.collection('scheduled_events');
    await source.updateMany({ name: 'due' }, { $set: { status: 'ready' } });
    return { db, source, uri: uriOf(STANDALONE, db) };
  }

  /** The ids of the due events, once nothing is left to fire. */
  function listen(db: Db) {
    const scheduler = closeLater(new Scheduler(db, { pollInterval: 20 }));
    const heard = record(scheduler, 'due');
    const all = async () => {
      await until(async () => !(await db.collection('scheduled_events_v2_schedules').findOne({ topic: 'due' })));
      await until(async () => !(await db.collection('scheduled_events_v2_jobs').findOne({ state: { $ne: 'done' } })));
      await scheduler.close();
      return heard.map(({ storage }) => storage.id).sort((a, b) => a - b);
    };
    return { scheduler, all };
  }

  it('takes events as they were, reports the others, and leaves the source alone', async () => {
    const { db, source, uri } = await setUp();
    const before = await source.find().toArray();
    const report = await importScheduledEvents(uri);

    const nameOf = (id: any) => before.find(({ _id }) => _id.equals(id))!.name;
    expect(report).toMatchObject({ imported: 4, alreadyPresent: 0 });
    expect(Object.fromEntries(report.skipped.map(({ _id, reason }) => [nameOf(_id), reason]))).toEqual({
      running: expect.stringContaining('may have been handled'),
      regex: expect.stringContaining('regular expression'),
      ended: expect.stringContaining('endDate'),
      'bad time': expect.stringContaining('"soon"'),
      42: expect.stringContaining('name is 42'),
    });
    const scheduler = closeLater(new Scheduler(db, { doNotFire: true }));
    for (const name of ['future', 'cron', 'due']) {
      expect(await scheduler.findByName({ name })).toEqual(before.filter((event) => event.name === name));
    }
    expect(await scheduler.findByName({ name: 'disabled' })).toMatchObject([{ status: 'disabled' }]);
    expect(await source.find().toArray()).toEqual(before);
  });

  it('gives the same report in a dry run, and writes nothing', async () => {
    const { db } = await setUp();
    const report = await importScheduledEvents(db, { dryRun: true });

    expect((await db.collections()).map((each) => each.collectionName).sort()).toEqual(['people', 'scheduled_events']);
    await expect(importScheduledEvents(db, { dryrun: true })).rejects.toEqual(failure('INVALID_ARGUMENT', 'dryRun'));
    expect(await importScheduledEvents(db)).toEqual(report);
  });

  it('does not bring back what has fired or was removed', async () => {
    const { db } = await setUp(3);
    await importScheduledEvents(db);
    const { scheduler, all } = listen(db);
    await scheduler.remove({ name: 'future', id: new ObjectId('5a5dfd6c4879489ce958df0c') });
    expect(await all()).toEqual([1, 2, 3]);

    expect(await importScheduledEvents(db)).toMatchObject({ imported: 0, alreadyPresent: 6 });
    const left = await closeLater(new Scheduler(db, { doNotFire: true })).list();
    expect(left.map(({ name }) => name).sort()).toEqual(['cron', 'disabled']);
  });

  it.each([
    ['schedules', 1],
    ['imported', 1],
    ['schedules', 2],
  ])('fires each event once after an interruption at a write to %s (number %d)', async (suffix, number) => {
    const { db } = await setUp(600);
    const { scheduler, all } = listen(db);
    const appName = db.databaseName;
    const namespace = `${db.databaseName}.scheduled_events_v2_${suffix}`;
    const admin = db.client.db('admin');
    const data = { failCommands: ['update'], errorCode: 8, appName, namespace };
    await admin.command({ configureFailPoint: 'failCommand', mode: { skip: number - 1 }, data });
    await expect(importScheduledEvents(connect(STANDALONE, db.databaseName, { appName }))).rejects.toThrow('failpoint');
    await admin.command({ configureFailPoint: 'failCommand', mode: 'off' });
    // Whatever the interrupted import has let loose fires now, and its jobs expire.
    const heard = nextEvent(scheduler, 'last');
    await scheduler.schedule({ name: 'last' });
    await heard;
    await db.collection('scheduled_events_v2_jobs').updateMany({}, { $unset: { key: true } });

    await importScheduledEvents(db);
    expect(await all()).toEqual(range(600, 1));
  });

  it('fires each event once when several processes import together', async () => {
    const { db, uri } = await setUp(600);
    const { all } = listen(db);
    await Promise.all(range(3).map(() => importScheduledEvents(uri)));

    expect(await all()).toEqual(range(600, 1));
  });

  it('fires an overdue cron once, with its documents, and keeps it', async () => {
    const { db, source } = await setUp();
    const { conditions } = (await source.findOne({ name: 'cron' }))!;
    const overdue = new Date(new Date(conditions.after).setFullYear(2021));
    await source.updateOne({ name: 'cron' }, { $set: { 'conditions.after': overdue } });
    await importScheduledEvents(db);
    const scheduler = closeLater(new Scheduler(db));
    const calls: any[] = [];
    scheduler.on('cron', (...args) => calls.push(args));

    await until(async () => (await scheduler.list({ query: { 'conditions.after': conditions.after } })).length === 1);
    await until(() => calls.length > 0);
    expect(calls).toMatchObject([[{ conditions: { after: overdue } }, PEOPLE]]);
  });

  it('makes one cron of the imported one, its double and the one that the application registers', async () => {
    const { db, source } = await setUp();
    const { _id, ...cron } = (await source.findOne({ name: 'cron' }))!;
    const double = await source.insertOne({ ...cron, _id: new ObjectId('f'.repeat(24)) });
    const { skipped } = await importScheduledEvents(db);
    const scheduler = closeLater(new Scheduler(db));
    const query = { born: { $lt: new Date('2020-01-01') } };
    await scheduler.schedule({ name: 'cron', cron: cron.cron, collection: 'people', query, data: 'new' });

    expect(skipped).toContainEqual({ _id: double.insertedId, reason: expect.stringContaining(_id.toHexString()) });
    expect(await scheduler.findByName({ name: 'cron' })).toMatchObject([{ _id, data: 'new' }]);
  });

  it('takes a document whose unset fields are missing, as ignoreUndefined writes it', async () => {
    const db = freshDb();
    await db
      .collection('scheduled_events')
      .insertOne({ status: 'ready', name: 'due', storage: { id: 1 }, conditions: {} });
    await importScheduledEvents(db);

    expect(await listen(db).all()).toEqual([1]);
  });
});
