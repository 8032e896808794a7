import { freshDb, open, REPLICA_SET, STANDALONE, uriOf } from '../support/harness';
import { addQueues, cliOn, contentsOf, setUpPubSub, start, startGuardedServer } from './support';

it('names what there is in place of a mistyped database or channel, and makes neither [slow]', async () => {
  const { db, run } = await setUpPubSub(STANDALONE, { channelName: 'events' });
  await db.collection('users').insertOne({});
  const typo = freshDb();
  const before = await contentsOf(db);

  const results = await Promise.all([
    run('publish', 't'),
    run('tail', '--db', typo.databaseName),
    run('doctor', '--db', typo.databaseName),
    run('stats', '--channel', 'users'),
  ]);

  expect(results).toMatchObject([
    { code: 1, err: expect.stringContaining('Pass --channel with one of "events"') },
    { code: 1, err: expect.stringMatching(`which does not exist.*the server has`) },
    { code: 1, out: expect.stringMatching(/FAULT +channel +There is no channel/) },
    { code: 1, err: expect.stringContaining('"users" is not a channel') },
  ]);
  expect([await contentsOf(db), await contentsOf(typo)]).toEqual([before, {}]);
});

it('adds nothing to an application that only publishes, whatever is asked [slow]', async () => {
  const { db, run } = await setUpPubSub(REPLICA_SET, { transport: 'change-stream' });
  await db.collection('mubsub').dropIndex('expiry');
  const before = await contentsOf(db);

  const looks = await Promise.all([run('doctor'), run('stats'), run('schedules', 'list'), run('jobs', 'list')]);
  const changes = await Promise.all([
    run('queues', 'pause', 'mail'),
    run('schedules', 'pause', '--all'),
    run('publish', 't', '--jobs'),
  ]);

  expect(looks).toMatchObject(Array(4).fill({ code: 0, err: '' }));
  expect(changes.map(({ code }) => code)).toEqual([1, 1, 1]);
  expect(await contentsOf(db)).toEqual(before);
});

it('follows an empty channel of another package, and does not make one again that is dropped [slow]', async () => {
  const db = freshDb();
  const channel = await db.createCollection('mubsub', { capped: true, size: 2 ** 20 });
  const tail = start(uriOf(STANDALONE, db), ['tail']);
  await tail.says('err', 'Listening');
  expect(await channel.countDocuments()).toBe(0);

  await channel.insertOne({ event: 't', message: 'first' });
  await tail.says('out', 'first');
  await channel.drop();

  await tail.says('err', 'There is no channel');
  expect(await contentsOf(db)).toEqual({});
  await open(db).publish('t', 'made again');
  await tail.says('out', 'made again');
});

it('looks with the role read, and changes nothing with more [slow]', async () => {
  const { server, db, as } = await startGuardedServer();
  const pubsub = open(db);
  const { queues, scheduler } = await addQueues(db, pubsub);
  await pubsub.publish('t', 'stored');
  await scheduler.schedule({ key: 'due', topic: 't' });
  const [job] = await queues.publish('send');
  await queues.cancel({ id: job!.id });
  await pubsub.close();
  const before = await contentsOf(db);
  const [reader, writer] = [cliOn(as('reader')), cliOn(as('writer'))];

  for (const { run } of [reader, writer]) {
    const results = await Promise.all([
      run('stats'),
      run('schedules', 'list'),
      run('jobs', 'show', job!.id),
      run('tail', '--after', 'earliest', '--limit', '1'),
      run('doctor', '--late', '3600', '--probe'),
    ]);
    expect(results).toMatchObject(
      [
        /mail +active +0 +0 +0 +1/,
        /due +t /,
        /dead \(cancelled\)/,
        /"stored"/,
        run === reader.run
          ? /cannot publish.*lacks insert[^]*grantRolesToUser[^]*Not probed/
          : /may do all[^]*has arrived/,
      ].map((pattern) => ({ code: 0, out: expect.stringMatching(pattern) })),
    );
  }
  const refused = await Promise.all([
    reader.run('publish', 't', '"private"'),
    reader.run('doctor', '--strict'),
    reader.run('doctor', '--db', 'other'),
    cliOn(as('reader', 'hunter3')).run('stats'),
    cliOn(server.uri).run('stats'),
  ]);

  expect(refused.map(({ code, out, err }) => `${code} ${out}${err}`)).toEqual(
    [/^1 .*may not run insert/, /^1 /, /^1 [^]*FAULT +privileges/, /^1 .*refused to sign/, /^1 .*wants a user/].map(
      (pattern) => expect.stringMatching(pattern),
    ),
  );
  expect(JSON.stringify(refused)).not.toMatch(/hunter|private/);
  expect(await contentsOf(db)).toEqual(before);
}, 120_000);
