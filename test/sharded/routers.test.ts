import { testRelayServerFaults, testRelayTakeovers } from '../relay/scenarios';
import { connect, freshDb, next, open, range, record, take, takeUntilLast, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { useEverythingAndClose } from '../support/use-everything';
import { startCluster } from './cluster';

let cluster: Awaited<ReturnType<typeof startCluster>>;
beforeAll(async () => void (cluster = await startCluster()), 600_000);
afterAll(() => cluster.stop());

async function placedDb() {
  await cluster.shard.healthy();
  const db = freshDb(cluster.uri);
  await cluster.place(db.databaseName);
  return db;
}

const FAULTS = {
  'a killed primary': async () => {
    const former = await cluster.shard.primary();
    await former.kill();
    await cluster.shard.primary();
    await former.restart();
  },
  'a primary that steps down': async () => {
    await (await cluster.shard.primary()).command({ replSetStepDown: 10, secondaryCatchUpPeriodSecs: 9 });
    await cluster.shard.primary();
  },
  'killed routers': async () => {
    await Promise.all(cluster.routers.map((router) => router.kill()));
    await Promise.all(cluster.routers.map((router) => router.restart()));
  },
};

describe.each(['capped', 'change-stream'] as const)('behind mongos, on the %s transport', (transport) => {
  it('publishes, schedules and works', async () => {
    expect(await useEverythingAndClose({ connectionDb: await placedDb(), transport })).toEqual(['fired', 2]);
  });

  it('replays from a cursor, and stores a key once', async () => {
    const db = await placedDb();
    const pubsub = open(db, { transport });
    const messages = pubsub.messages('t');
    for (const n of [0, 1, 1, 2, 'last']) await pubsub.publish('t', n, { key: `${n}` });
    const { cursor } = await next(messages);

    expect(await takeUntilLast(open(db).asyncIterator('t', { after: cursor }))).toEqual([1, 2]);
  });

  it.each(Object.entries(FAULTS))('loses and repeats no message, schedule or job through %s', async (_, fault) => {
    const db = await placedDb();
    const [writer, reader] = range(2).map(() => open(db, { transport }).on('error', () => {}));
    const gaps = record(reader!, 'gap');
    const [messages, fired] = ['t', 's'].map((topic) => reader!.asyncIterator(topic, { bufferSize: Infinity }));
    await reader!.ready();
    const scheduler = openScheduler(db, { pubsub: writer, pollIntervalMs: 500 }).on('error', () => {});
    const queues = openQueues(db, { pubsub: writer, pollIntervalMs: 500 }).on('error', () => {});
    const ran: number[] = [];
    queues.work('q', ({ payload }) => void ran.push(payload));
    await Promise.all([scheduler.start(), queues.bind('q', 'j')]);

    let count = 0;
    const round = async () => {
      const n = count++;
      await Promise.all([
        writer!.publish('t', n),
        scheduler.schedule({ topic: 's', payload: n, delayMs: 20 }),
        queues.publish('j', n),
      ]);
    };
    while (count < 10) await round();
    let isOver = false;
    const writing = async () => {
      while (!isOver) await round();
      await round();
    };
    await Promise.all([fault().finally(() => (isOver = true)), writing()]);

    const sorted = (numbers: number[]) => numbers.toSorted((a, b) => a - b);
    expect(sorted(await take(fired!, count))).toEqual(range(count));
    await until(() => ran.length >= count);
    await Promise.all(['t', 's'].map((topic) => writer!.publish(topic, 'last')));
    expect(await takeUntilLast(messages!)).toEqual(range(count));
    expect(await takeUntilLast(fired!)).toEqual([]);
    expect(sorted(ran)).toEqual(range(count));
    expect(gaps).toEqual([]);
  });
});

describe("on a router whose time is ahead of the channel's shard", () => {
  async function setUp() {
    const { databaseName } = await placedDb();
    const [first, second] = cluster.routers.map(({ host }) => connect(`mongodb://${host}/`, databaseName));
    await cluster.place(`${databaseName}_other`, 'idle');
    const other = first!.client.db(`${databaseName}_other`).collection('things');
    const publisher = open(second!, { transport: 'change-stream' });
    await publisher.ready();
    const runAhead = () => other.insertMany(range(100).map(() => ({})));
    return { first: first!, publisher, runAhead };
  }

  it('a position is before what another router publishes next', async () => {
    const { first, publisher, runAhead } = await setUp();
    const pubsub = open(first);
    const positions = [];
    for (const n of range(10)) {
      await runAhead();
      positions.push(await pubsub.position());
      await publisher.publish('t', n);
    }
    await publisher.publish('t', 'last');

    const replays = positions.map((after) => takeUntilLast(pubsub.asyncIterator('t', { after })));
    expect(await Promise.all(replays)).toEqual(range(10).map((n) => range(10 - n, n)));
  });

  it('a new subscriber gets what another router publishes next', async () => {
    const { first, publisher, runAhead } = await setUp();
    const iterators = [];
    for (const n of range(5)) {
      const pubsub = open(first);
      await pubsub.ready();
      await runAhead();
      iterators.push(pubsub.asyncIterator('t'));
      await pubsub.ready();
      await publisher.publish('t', n);
    }
    await publisher.publish('t', 'last');

    expect(await Promise.all(iterators.map(takeUntilLast))).toEqual(range(5).map((n) => range(5 - n, n)));
  });
});

it('stores many schedules into a database that has been dropped', async () => {
  const db = await placedDb();
  const scheduler = openScheduler(db);
  await scheduler.count();
  await db.dropDatabase();

  await scheduler.scheduleMany(range(20).map(() => ({ topic: 't', delayMs: 1e9 })));

  expect(await db.collection('mubsub_schedules').countDocuments()).toBe(20);
});

describe('a relay behind mongos', () => {
  const deploy = async () => ({ db: await placedDb(), uri: cluster.uri, set: cluster.shard });

  testRelayTakeovers(deploy);
  testRelayServerFaults(deploy);
});
