import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { createMemoryEvents } from '../../src/memory';
import { failNext, throughRouter } from '../database/support';
import {
  closeLater,
  connect,
  freshDb,
  nextEvent,
  open,
  range,
  record,
  REPLICA_SET,
  STANDALONE,
  stopLater,
  throughProxy,
  TRANSPORTS,
  until,
} from '../support/harness';
import { openQueues } from '../support/scheduling';

const HEALTHY = { ok: true, status: 'ready', latencyMs: expect.any(Number) };
const unhealthy = (status: string, error: RegExp) => ({
  ok: false,
  status,
  latencyMs: expect.any(Number),
  error: expect.stringMatching(error),
});

it.each(TRANSPORTS)('is healthy from the first call until it closes, on $transport', async ({ uri, transport }) => {
  const pubsub = open(freshDb(uri), { transport });
  expect(pubsub.status).toBe('connecting');
  expect([await pubsub.health(), pubsub.status]).toEqual([HEALTHY, 'ready']);

  await pubsub.close();
  expect([await pubsub.health(), pubsub.status]).toEqual([unhealthy('closed', /is closed/), 'closed']);
});

it('sends one command for each check', async () => {
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const pubsub = open(db);
  await pubsub.ready();
  const commands = record(db.client, 'commandStarted');
  await pubsub.health();
  await pubsub.health();

  expect(commands.map(({ commandName }) => commandName)).toEqual(['hello', 'hello']);
});

it('works in memory, and is unhealthy while close waits for a job', async () => {
  const { pubsub, queues } = closeLater(await createMemoryEvents({ now: 0 }));
  expect(await pubsub.health()).toEqual(HEALTHY);
  await queues.bind('q', 't');
  const finish = new Promise<() => void>((started) => queues.work('q', () => new Promise<void>(started)));
  await queues.publish('t');
  await finish;

  const closing = pubsub.close();
  expect(await pubsub.health()).toEqual(unhealthy('ready', /is closed/));
  (await finish)();
  await closing;
});

it('warns of a bad option, and checks all the same', async () => {
  const pubsub = open(freshDb());
  const warnings = record(pubsub, 'warning');
  for (const options of [{ timeoutMs: -1 }, { timeout: 5 }, 5])
    expect(await pubsub.health(options as any)).toEqual(HEALTHY);

  expect(warnings.map(({ message }) => message)).toEqual(
    [/timeoutMs is -1/, /Did you mean "timeoutMs"/, /Pass { timeoutMs }/].map((text) => expect.stringMatching(text)),
  );
});

it('names a channel that cannot be used', async () => {
  const db = freshDb();
  await db.createCollection('mubsub');

  expect(
    await open(db)
      .on('error', () => {})
      .health(),
  ).toEqual(unhealthy('connecting', /mubsub/));
});

it('is unhealthy until the database is first reached [slow]', async () => {
  const { proxy, db } = await throughProxy(STANDALONE, freshDb());
  proxy.cut({ refuse: true });
  const pubsub = open(db).on('error', () => {});
  expect(await pubsub.health({ timeoutMs: 100 })).toEqual(unhealthy('connecting', /not reachable/));

  proxy.restore();
  await until(async () => (await pubsub.health()).ok);
});

it('changes the status of an idle publisher by itself when the database goes and returns [slow]', async () => {
  const { proxy, db } = await throughProxy(STANDALONE, freshDb(), { heartbeatFrequencyMS: 500 });
  const pubsub = open(db);
  await pubsub.publish('t', 1);
  const statuses = record(pubsub, 'status');

  proxy.cut({ refuse: true });
  await nextEvent(pubsub, 'status');
  expect(await pubsub.health({ timeoutMs: 100 })).toEqual(unhealthy('reconnecting', /not reachable/));
  proxy.restore();
  await nextEvent(pubsub, 'status');

  expect([statuses, await pubsub.health()]).toEqual([['reconnecting', 'ready'], HEALTHY]);
});

it('changes the status of a worker by itself when the server stops answering [slow]', async () => {
  const { proxy, db } = await throughProxy(STANDALONE, freshDb());
  const pubsub = open(db).on('error', () => {});
  const queues = openQueues(db, { pubsub }).on('error', () => {});
  await queues.bind('q', 't');
  queues.work('q', () => 'done');
  await queues.request('t');
  await pubsub.ready();

  proxy.hold();
  expect(await nextEvent(pubsub, 'status')).toBe('reconnecting');
  proxy.restore();
  expect(await nextEvent(pubsub, 'status')).toBe('ready');
});

it('is unhealthy when its connections go silent, and finds one that answers [slow]', async () => {
  const direct = freshDb();
  await direct.collection('any').insertOne({});
  const { proxy, db } = await throughProxy(STANDALONE, direct);
  const pubsub = open(db);
  await pubsub.ready();
  await Promise.all(range(20).map(() => db.collection('any').findOne({ $where: 'sleep(100) || true' })));

  proxy.halfOpen();
  expect(await pubsub.health({ timeoutMs: 100 })).toEqual(unhealthy('reconnecting', /no reply within 100 ms/));
  expect([await nextEvent(pubsub, 'status'), await pubsub.health()]).toEqual(['ready', HEALTHY]);
});

it('is unhealthy while there is no primary, also on a direct connection [slow]', async () => {
  const set = stopLater(await ReplicaSet.start(1));
  const member = set.members[0]!;
  const all = [set.uri, `mongodb://${member.host}/?directConnection=true`].map((uri) => open(connect(uri, 'app')));
  for (const pubsub of all) await pubsub.ready();

  await member.command({ replSetStepDown: 600, force: true });
  for (const pubsub of all)
    expect(await pubsub.health({ timeoutMs: 300 })).toEqual(unhealthy('reconnecting', /not reachable/));

  await member.command({ replSetFreeze: 0 });
  await until(() => all.every(({ status }) => status === 'ready'));
});

it('is unhealthy when a router answers and the shard does not [slow]', async () => {
  const direct = freshDb(REPLICA_SET);
  const pubsub = open((await throughRouter(direct, {}, { retryReads: false })).db);
  expect(await pubsub.health()).toEqual(HEALTHY);

  await failNext(direct, 'mubsub', ['find'], { errorCode: 133 }, 1);
  expect(await pubsub.health()).toEqual(unhealthy('reconnecting', /not reachable/));
  expect(await nextEvent(pubsub, 'status')).toBe('ready');
});
