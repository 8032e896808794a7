import { createRequire } from 'node:module';
import { unpackRelease } from '../../scripts/release';
import { closeLater, connect, failure, freshDb, open, range, STANDALONE, throughProxy } from '../support/harness';
import { openQueues } from '../support/scheduling';

it('refuses jobs past maxBacklogBytes, and fails all that wait for the database after one try', async () => {
  const db = freshDb();
  const away = await throughProxy(STANDALONE, db, { serverSelectionTimeoutMS: 500, monitorCommands: true });
  const pubsub = open(away.db, { maxBacklogBytes: 16_000_000 }).on('error', () => {});
  const queues = openQueues(away.db, { pubsub }).on('warning', () => {});
  await queues.bind('q', 't');
  away.proxy.cut({ refuse: true });

  const outcomes = await Promise.allSettled(range(16_000).map(() => queues.publish('t', 'x'.repeat(1000))));

  const errors = outcomes.map((outcome: any) => outcome.reason);
  expect([errors[0], errors[12_000], errors.at(-1)]).toEqual([
    failure('TIMEOUT'),
    failure('TIMEOUT'),
    failure('BACKLOG_FULL', 'maxBacklogBytes'),
  ]);
  expect(new Set(errors.filter(({ code }) => code === 'TIMEOUT')).size).toBe(1);
  away.proxy.restore();
  expect(await queues.publish('t', 'x'.repeat(10_000))).toHaveLength(1);
});

it("sends a burst of large jobs once, in small writes, between which another queue's go", async () => {
  const db = freshDb(STANDALONE, { monitorCommands: true });
  const queues = openQueues(db);
  await Promise.all([queues.bind('large', 'large'), queues.bind('small', 'small')]);
  const sent: number[] = [];
  db.client.on(
    'commandStarted',
    ({ command }) => command.insert === 'mubsub_jobs' && sent.push(command.documents.length),
  );
  const payload = 'x'.repeat(5_000_000);
  let stored = 0;

  const burst = Promise.all(range(40).map(() => queues.publish('large', payload).then(() => stored++)));
  await queues.publish('small');

  expect(stored).toBeLessThan(3);
  await burst;
  expect(sent).toEqual(range(41).map(() => 1));
});

it('reads only the pattern bindings that match, and still sees each change at once, also by the last release', async () => {
  const db = freshDb();
  const queues = openQueues(connect(STANDALONE, db.databaseName, { appName: 'publisher' })).on('warning', () => {});
  const released = createRequire(__filename)(`${unpackRelease('first')}/index.cjs`);
  const old = new released.WorkQueues({ pubsub: closeLater(new released.MongodbPubSub({ connectionDb: db })) });
  const globs = (n: number) => [`users.${n}.*`, `*.${n}.created`, `*.x${n}x.*`][n % 3]!;
  await Promise.all(range(600).map((n) => old.bind(`q${n}`, globs(n), { pattern: true })));
  const reached = async (topic: string, through = queues) => (await through.publish(topic)).map(({ queue }) => queue);
  expect(await reached('users.3.created')).toEqual(['q3']);

  await db.command({ profile: 2 });
  expect(await reached('users.4.created')).toEqual(['q4']);
  await db.command({ profile: 0 });
  const reads = await db
    .collection('system.profile')
    .find({ 'command.find': 'mubsub_bindings', appName: 'publisher' })
    .toArray();
  expect(reads.map(({ keysExamined }) => keysExamined < 10)).toEqual([true]);

  for (const other of [old, openQueues(db)]) {
    await other.bind('new', 'users.*', { pattern: true });
    await other.unbind('q3', globs(3));
    await other.bind('q6', globs(6));
    expect([await reached('users.3.a'), await reached('users.6.a'), await reached('users.6.*')]).toEqual([
      ['new'],
      ['new'],
      ['new', 'q6'],
    ]);
    await Promise.all([
      other.unbind('new', 'users.*'),
      other.bind('q3', globs(3), { pattern: true }),
      other.bind('q6', globs(6), { pattern: true }),
    ]);
    expect([await reached('users.3.a'), await reached('users.6.a'), await reached('a.x5x.b', other)]).toEqual([
      ['q3'],
      ['q6'],
      ['q5'],
    ]);
  }
});
