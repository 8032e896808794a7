import type { Db } from 'mongodb';
import { followCollection } from '../../src';
import { STRICT, throughRouter } from '../database/support';
import {
  cleanUp,
  connect,
  failure,
  freshDb,
  next,
  open,
  range,
  record,
  REPLICA_SET,
  take,
  throughProxy,
} from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

const isCapped = async (db: Db, name = 'mubsub') => (await db.collection(name).options()).capped === true;
const quiet = (db: Db, options = {}) => open(db, options).on('error', () => {});

describe('with no transport named', () => {
  it('an existing channel decides, for sessions and for the signals too', async () => {
    const db = freshDb(REPLICA_SET);
    const named = open(db, { transport: 'change-stream' });
    const iterator = named.asyncIterator('t');
    await named.ready();
    const pubsub = open(db);
    await db.client.withSession((session) => session.withTransaction(() => pubsub.publish('t', 1, { session })));
    const queues = openQueues(db);
    await queues.bind('q', 'job');
    openQueues(db).work('q', () => 'done');

    expect(await next(iterator)).toBe(1);
    expect(await next(pubsub.asyncIterator('t', { after: 'earliest' }))).toBe(1);
    expect(await queues.request('job')).toBe('done');
    expect(await isCapped(db, 'mubsub_signals')).toBe(false);
  });

  it('a server that refuses capped collections gets change streams', async () => {
    const refusal = { ok: 0, code: 303, errmsg: 'Feature not supported' };
    const intercept = ({ capped }: any) => (capped ? refusal : undefined);
    const { db } = await throughRouter(freshDb(REPLICA_SET), { intercept });
    await expect(quiet(db, { transport: 'capped' }).ready()).rejects.toEqual(failure('UNSUPPORTED', "'change-stream'"));
    const pubsub = open(db);
    const iterator = pubsub.asyncIterator('t');
    await pubsub.publish('t', 1);

    expect(await next(iterator)).toBe(1);
  });

  it('a process that loses the race to make the channel takes what the winner made', async () => {
    const db = freshDb(REPLICA_SET);
    const { proxy, db: proxied } = await throughProxy(REPLICA_SET, db);
    const caught = proxy.delayRequest('capped');
    const loser = open(proxied).on('error', () => {});
    const iterator = loser.asyncIterator('t');
    const send = await caught;
    const winner = open(connect(REPLICA_SET, db.databaseName, STRICT));
    await winner.ready();
    await send();
    await loser.ready();
    await winner.publish('t', 1);

    expect(await next(iterator)).toBe(1);
    expect(await isCapped(db)).toBe(false);
  });

  it('what cannot work is refused, with a way out', async () => {
    const db = freshDb(REPLICA_SET);
    await open(db).ready();

    await expect(quiet(connect(REPLICA_SET, db.databaseName, STRICT)).ready()).rejects.toEqual(
      failure('UNSUPPORTED', /is capped.*reset\({ force/),
    );
    await expect(quiet(freshDb(undefined, STRICT)).ready()).rejects.toEqual(failure('UNSUPPORTED', 'replica set'));
  });
});

describe("under the strict Stable API, as in Atlas's snippet", () => {
  it('everything works, and processes wake each other', async () => {
    const db = freshDb(REPLICA_SET, { ...STRICT, monitorCommands: true });
    const failures = record(db.client, 'commandFailed');
    const pubsub = open(db).on('gap', () => {});
    const [producer, worker] = [openQueues(db, { pubsub }), openQueues(db)];
    const [registrar, firer] = [openScheduler(db, { pubsub, queues: producer }), openScheduler(db)];
    const warnings = [producer, worker, registrar, firer].map((each) => record(each, 'warning'));
    const messages = pubsub.messages('t');
    const things = followCollection(db.collection('things'), { after: 'earliest' });
    cleanUp(() => things.return());
    await Promise.all([firer.start(), producer.bind('q', 'job'), db.collection('things').insertOne({ n: 1 })]);
    worker.work('q', ({ payload }) => payload + 1);

    for (const n of range(3)) expect(await producer.request('job', n)).toBe(n + 1);
    const after = await pubsub.position();
    await registrar.schedule({ topic: 't', source: { collection: 'things', query: {} } });
    await registrar.schedule({ topic: 't', key: 'k', cron: '0 0 1 1 *' });
    await registrar.trigger('k');
    expect(await take(messages, 2)).toEqual(await take(pubsub.messages('t', { after }), 2));
    expect((await next(things)).document.n).toBe(1);
    await Promise.all([registrar.pause('k'), registrar.list(), registrar.count({}), producer.stats()]);
    await Promise.all([registrar.cancel('k'), producer.remove({ queue: 'q' }), pubsub.reset({ force: true })]);

    expect(warnings.flat()).toEqual([]);
    expect(failures.map(({ failure }) => failure.message).filter((text) => /api/i.test(text))).toEqual([]);
  });

  it('schedules are found by their source through an index, beside a process that is not strict', async () => {
    const db = freshDb(REPLICA_SET);
    const strict = connect(REPLICA_SET, db.databaseName, STRICT);
    const scheduler = openScheduler(strict);
    await scheduler.schedule({ topic: 't', delayMs: 60_000, source: { collection: 'things', id: 1 } });
    expect(await scheduler.list({ source: { collection: 'things', id: 1 } })).toHaveLength(1);
    expect(await scheduler.count({ source: { id: 1 } })).toBe(1);
    const indexes = await db
      .collection('mubsub_schedules')
      .aggregate([{ $indexStats: {} }])
      .toArray();

    expect(indexes.find(({ key }) => key['source.id'])!.accesses.ops).toBeGreaterThan(0);
    expect(await openScheduler(db).count({ source: { id: 1 } })).toBe(1);
  });
});
