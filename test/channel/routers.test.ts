import { type Db, ObjectId } from 'mongodb';
import { rollBack, startSoakSet } from '../../scripts/soak/faults';
import { deferred } from '../../src/base/async';
import { portOf, throughRouter } from '../database/support';
import {
  cleanUp,
  connect,
  freshDb,
  killCursors,
  next,
  open,
  range,
  record,
  REPLICA_SET,
  STANDALONE,
  stopLater,
  take,
  takeUntilLast,
} from '../support/harness';
import { openScheduler } from '../support/scheduling';

const ids = new Map<unknown, ObjectId>();

/** A message has the same `_id` wherever and whenever it is stored. */
function store(db: Db, messages: unknown[], w: 1 | 'majority' = 'majority') {
  const idOf = (message: unknown) => ids.get(message) ?? ids.set(message, new ObjectId()).get(message)!;
  const documents = messages.map((message) => ({ _id: idOf(message), event: 't', message }));
  return db.collection('mubsub').insertMany(documents, { writeConcern: { w } });
}

async function create(db: Db, messages: unknown[]) {
  await db.createCollection('mubsub', { capped: true, size: 2 ** 24 });
  await store(db, messages);
}

function listen(db: Db) {
  const pubsub = open(db).on('error', () => {});
  const iterator = pubsub.asyncIterator('t', { onGap: 'continue', bufferSize: Infinity });
  return { pubsub, iterator, gaps: record(pubsub, 'gap') };
}

it('loses and repeats nothing in an election with a rollback that a router hides [slow]', async () => {
  const set = stopLater(await startSoakSet());
  await set.healthy();
  const rewritten = deferred();
  let gate: Promise<void> | undefined;
  const findPrimary = async () => (await Promise.resolve(gate).then(() => set.primary())).port;
  const cases = [
    { later: ['acknowledged', 'undone', 'last'], options: {} },
    { later: ['acknowledged', 'last'], options: {} },
    { later: ['acknowledged', 'undone', 'last'], options: { loadBalanced: true } },
  ];
  const readers = await Promise.all(
    cases.map(async ({ later, options }) => {
      const db = freshDb(set.uri);
      await create(db, range(2000));
      const reader = listen((await throughRouter(db, { findPrimary }, options)).db);
      await reader.pubsub.ready();
      return { ...reader, db, later };
    }),
  );

  await rollBack(set, async () => {
    for (const { db, iterator } of readers) {
      await store(db, ['undone'], 1);
      expect(await next(iterator)).toBe('undone');
    }
    gate = rewritten.promise;
  });
  for (const { db, later } of readers) await store(db, later);
  rewritten.resolve();

  const received = await Promise.all(readers.map(({ iterator }) => takeUntilLast(iterator)));
  expect(received.map((messages) => messages.slice(0, 3))).toEqual(readers.map(() => ['acknowledged']));
  expect(readers.flatMap(({ gaps }) => gaps)).toEqual([]);
});

describe('a capped reader whose router turns to another server', () => {
  /** Two servers stand for a former primary that is cut off and the new one. */
  async function setUp(onFormer: unknown[], onNew: unknown[], turnsAt?: (command: any) => unknown) {
    const former = freshDb();
    const current = connect(REPLICA_SET, former.databaseName);
    cleanUp(() => current.dropDatabase());
    await create(former, onFormer);
    await create(current, onNew);
    let uri = STANDALONE;
    const turn = () => {
      uri = REPLICA_SET;
      router.forget();
    };
    const intercept = (command: any) => void (turnsAt?.(command) && turn());
    const findPrimary = () => portOf(uri);
    const { router, db } = await throughRouter(former, { findPrimary, intercept }, { socketTimeoutMS: 1000 });
    const reader = listen(db);
    await reader.pubsub.ready();
    return { ...reader, former, current, turn };
  }

  it.each([
    ['is new', [], ['missed']],
    ['is one that it has read', ['x'], ['missed', 'x']],
    ['and many before it are ones that it has read', range(40, 100), ['missed', ...range(40, 100)]],
    ['is one that it has read, at the same place', ['undone', 'x'], ['missed', 'x']],
  ])('leaves a cursor that has gone quiet, if the newest message %s [slow]', async (_, read, later) => {
    const { iterator, former, turn, gaps } = await setUp(range(20), [...range(20), ...later]);
    if (read.length > 0) await store(former, read);
    await take(iterator, read.length);
    turn();

    expect(await next(iterator)).toBe('missed');
    expect(gaps).toEqual([]);
  });

  it('misses nothing if that happens just as it opens its cursor', async () => {
    const onNew = [...range(18), 'missed', 19, 18, 'last'];
    const { iterator } = await setUp(range(20), onNew, ({ tailable }) => tailable);

    expect(await takeUntilLast(iterator)).toEqual(['missed']);
  });

  it('signals one gap, and never repeats, after a rollback of more than it remembers [slow]', async () => {
    const history = range(1500, -1500);
    const { pubsub, iterator, former, current, turn, gaps } = await setUp(history, history);
    await store(former, range(9000, 10_000));
    await take(iterator, 9000);
    const gap = new Promise((resolve) => pubsub.once('gap', resolve));
    turn();
    await gap;
    await store(current, [18_999, 'new']);
    expect(await next(iterator)).toBe('new');
    await killCursors(current);
    await store(current, ['last']);

    expect(await takeUntilLast(iterator)).toHaveLength(0);
    expect(gaps).toHaveLength(1);
  });
});

it('goes by the slowest router for what is due, and by the fastest for a delay', async () => {
  const HOUR = 3_600_000;
  let asked = 0;
  // The driver's own greetings have no session.
  const intercept = ({ hello, lsid }: any) => void (hello && lsid && asked++);
  const { db } = await throughRouter(freshDb(REPLICA_SET), { intercept, skewMs: () => (asked % 2 ? HOUR : -HOUR) });
  const pubsub = open(db);
  const iterator = pubsub.asyncIterator('t');
  const scheduler = openScheduler(db, { pubsub });
  const { nextRunAt } = await scheduler.schedule({ topic: 't', payload: 'delayed', delayMs: 1 });
  await scheduler.schedule({ topic: 't', payload: 'early', at: new Date(Date.now() - HOUR / 2) });
  await scheduler.schedule({ topic: 't', payload: 'due', at: new Date(Date.now() - 2 * HOUR) });
  await scheduler.start();

  expect(await next(iterator)).toBe('due');
  await pubsub.publish('t', 'last');
  expect(await takeUntilLast(iterator)).toEqual([]);
  expect(nextRunAt.getTime()).toBeGreaterThan(Date.now() + HOUR / 2);
});

it.each(['capped', 'change-stream'] as const)(
  'goes on without collectionUUID where the service refuses it (%s)',
  async (transport) => {
    let refusals = 0;
    const refusal = { ok: 0, code: 8000, errmsg: 'unsupported field' };
    const intercept = ({ collectionUUID }: any) => (collectionUUID && ++refusals ? refusal : undefined);
    const pubsub = open((await throughRouter(freshDb(REPLICA_SET), { intercept })).db, { transport });
    const iterator = pubsub.asyncIterator('t');
    for (const n of range(3)) await pubsub.publish('t', n, { key: `${n}` });

    expect(await take(iterator, 3)).toEqual(range(3));
    expect(refusals).toBeLessThanOrEqual(1);
  },
);
