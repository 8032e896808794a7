import { Mongod } from '../../scripts/mongod/server';
import { failNext, throughRouter } from '../database/support';
import {
  freshDb,
  nextEvent,
  range,
  REPLICA_SET,
  STANDALONE,
  stopLater,
  TRANSPORTS,
  until,
  uriOf,
} from '../support/harness';
import { cliOn, contentsOf, setUpApplication, setUpPubSub, start } from './support';

const problemsOf = ({ findings }: any) => findings.filter(({ level }: any) => level === 'warning' || level === 'fault');
const finding = (check: string, level: string, message: string | RegExp, fix: string | RegExp = /./) => ({
  ...{ check, level },
  message: expect.stringMatching(message),
  fix: expect.stringMatching(fix),
});

it.each(TRANSPORTS)(
  'finds nothing wrong with a sound application, on $transport [slow]',
  async ({ transport, uri }) => {
    const { json } = await setUpPubSub(uri, { transport });

    const report = await json('doctor', '--strict');

    expect(report).toMatchObject({ ok: true, faults: 0, warnings: 0 });
    expect(report.findings.filter(({ level }: any) => level === 'ok').map(({ check }: any) => check)).toEqual([
      ...['server', 'topology', 'clock', 'privileges', 'channel', transport, 'retention'],
    ]);
  },
);

it('probes both transports before the first start, and leaves nothing behind [slow]', async () => {
  const db = freshDb(REPLICA_SET);

  const { code, out } = await cliOn(uriOf(REPLICA_SET, db)).run('doctor', '--probe');

  expect(out).toMatch(/ok +capped +A message has arrived.*\nok +change-stream +A message has arrived/);
  expect([code, await contentsOf(db)]).toEqual([0, {}]);
});

it('drops its collection when a probe is interrupted [slow]', async () => {
  const db = freshDb();
  const block = { failCommands: ['createIndexes'], blockConnection: true, blockTimeMS: 1500, appName: 'probe' };
  await db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data: block });
  const { child, ended } = start(`${uriOf(STANDALONE, db)}&appName=probe`, ['doctor', '--probe']);

  await until(async () => (await db.listCollections().toArray()).length > 0);
  child.kill('SIGINT');

  expect((await ended).out).toContain('interrupted');
  expect(await contentsOf(db)).toEqual({});
});

it('finds that the transport in use does not work, behind a router [slow]', async () => {
  const { db } = await setUpPubSub(REPLICA_SET, { transport: 'change-stream' });
  const { router } = await throughRouter(db);
  await failNext(db, 'mubsub', ['aggregate'], { errorCode: 115 }, 1);

  const { code, out } = await cliOn(uriOf(router.uri, db)).run('doctor');

  expect(out).toMatch(/A sharded cluster[^]*FAULT +change-stream +It does not work.*\n +Fix: /);
  expect(code).toBe(1);
});

it.each([
  ['is of version 4.4', { maxWireVersion: 9 }, {}, finding('server', 'fault', 'is too old', '5.0 or later')],
  ['is too old for the driver', { maxWireVersion: 5 }, {}, finding('server', 'fault', 'is too old', '5.0 or later')],
  ['is an imitation', {}, { ferretdbVersion: 'v1.24.0' }, finding('server', 'warning', 'imitates MongoDB', '--probe')],
  ['has an arbiter', { arbiters: ['127.0.0.1:1'] }, {}, finding('topology', 'warning', 'has an arbiter')],
  [
    'has lost its majority',
    { lastWrite: { lastWriteDate: new Date(60_000), majorityWriteDate: new Date(0) } },
    {},
    finding('topology', 'fault', 'no majority for its writes of the last 60 s'),
  ],
])('finds a server that says that it %s [slow]', async (_, inHello, inBuildInfo, expected) => {
  const { db } = await setUpPubSub(REPLICA_SET);
  const [hello, build] = await Promise.all([db.command({ hello: 1 }), db.command({ buildInfo: 1 })]);
  // With this field, the driver would expect a stream of replies.
  delete hello.topologyVersion;
  const { router } = await throughRouter(db, {
    intercept(command) {
      if (command.buildInfo) return { ...build, ...inBuildInfo };
      return command.hello || command.ismaster ? { ...hello, localTime: new Date(), ...inHello } : undefined;
    },
  });

  const report = await cliOn(`${uriOf(router.uri, db)}&directConnection=true`).json('doctor');

  expect(problemsOf(report)).toEqual([expected]);
});

it('finds a replica set that was never initiated, and one that has lost its primary [slow]', async () => {
  const member = stopLater(await Mongod.start({ args: ['--replSet', 'lonely'] }));
  const { json } = cliOn(member.uri);

  expect(problemsOf(await json('doctor'))[0]).toEqual(finding('topology', 'fault', 'no replica set yet', 'initiate'));

  await member.command({ replSetInitiate: { _id: 'lonely', members: [{ _id: 0, host: member.host }] } });
  await until(() => member.command({ replSetStepDown: 600, force: true }).catch(() => undefined));

  expect(problemsOf(await json('doctor'))[0]).toEqual(finding('topology', 'fault', 'not its primary', 'elect one'));
});

it('finds a clock that is off [slow]', async () => {
  const { uri } = await setUpPubSub();
  const skew = 'data:text/javascript,const { now } = Date; Date.now = () => now() - 600000';

  const { out } = await start(uri, ['doctor', '--json'], { nodeArgs: ['--import', skew] }).ended;

  expect(problemsOf(JSON.parse(out))).toEqual([finding('clock', 'warning', '10 min behind', 'NTP')]);
});

it('works out how long the channel holds messages, and finds one that is too small [slow]', async () => {
  const { db, json } = await setUpPubSub(STANDALONE, { channelOptions: { size: 2 ** 20 } });
  const insert = (count: number, at: Date) =>
    db.collection('mubsub').insertMany(range(count).map(() => ({ event: 't', message: 'x'.repeat(10_400), at })));
  await insert(30, new Date(Date.now() - 120_000));
  await insert(10, new Date());

  // A tenth of the channel in the last minute.
  const { channel } = await json('stats');
  expect([Math.round(channel.holdsMs / 60_000), channel.messagesPerSecond]).toEqual([10, 10 / 60]);

  await insert(200, new Date());
  expect(problemsOf(await json('doctor'))).toEqual([finding('retention', 'fault', 'loses messages', /size: \d+/i)]);
});

it('finds schedules that nobody fires, that have failed, or that reach no queue [slow]', async () => {
  const { db, scheduler, json } = await setUpApplication();
  await scheduler.schedule({ key: 'reminder', topic: 't' });
  await scheduler.schedule({ key: 'held', topic: 't' });
  await scheduler.pause('held');
  await scheduler.schedule({ topic: 'send', deliverTo: 'queues', delayMs: 3_600_000 });
  await scheduler.schedule({ topic: 'sned', deliverTo: 'queues', delayMs: 3_600_000 });
  await scheduler.schedule({ key: 'broken', topic: 't', source: { collection: 'c', query: { $nonsense: 1 } } });
  await scheduler.on('error', () => {}).trigger('broken');
  await db.collection('mubsub_schedules').dropIndex('topic');

  const report = await json('doctor', '--late', '0');

  expect(report.ok).toBe(false);
  expect(problemsOf(report)).toEqual([
    finding('schedules', 'warning', 'lacks indexes: "topic"'),
    finding('schedules', 'fault', '^1 schedule overdue. "reminder"', 'scheduler.start'),
    finding('schedules', 'fault', '^1 schedule failed.*"broken".*nonsense'),
    finding('schedules', 'warning', 'on "sned", where no queue', 'bind'),
  ]);
  await scheduler.pauseAll();
  expect(problemsOf(await json('doctor', '--late', '0'))[1]).toEqual(finding('schedules', 'warning', 'pauseAll'));
});

it('tells a queue that nobody works from one that is busy, paused or waiting for a retry [slow]', async () => {
  const { db, queues, json } = await setUpApplication();
  for (const queue of ['busy', 'paused', 'crashed', 'grouped', 'failing']) await queues.bind(queue, queue);
  for (const topic of ['send', 'busy', 'busy', 'paused', 'crashed', 'failing']) await queues.publish(topic);
  await queues.publish('busy', null, { to: 'gone' });
  for (const payload of [1, 2]) await queues.publish('grouped', payload, { group: 'g' });
  await queues.pause('paused');
  const crash = { state: 'running', lease: 'lost', startedAt: new Date(0), due: new Date(1000) };
  await db.collection('mubsub_jobs').updateOne({ queue: 'crashed' }, { $set: crash });
  const fail = () => Promise.reject(new Error('No.'));
  for (const [queue, maxAttempts] of [
    ['grouped', 2],
    ['failing', 1],
  ] as const) {
    queues.work(queue, fail, { maxAttempts, backoff: () => 3_600_000 });
    await nextEvent(queues, 'failed');
  }
  const busy = await new Promise<(value?: unknown) => void>((started) =>
    queues.work('busy', () => new Promise(started)),
  );

  const problems = problemsOf(await json('doctor', '--late', '0').finally(busy));

  expect(problems).toEqual([
    finding('queues', 'fault', '^"crashed" has 1 overdue job, of which 1 is stalled.*no worker'),
    finding('queues', 'fault', '^"mail" has 1 overdue job.*no worker', /queues.work\("mail"/),
    finding('queues', 'warning', '^"busy" has 1 overdue job.*workers are at it'),
    finding('queues', 'warning', '^"paused".*is paused'),
    finding('queues', 'fault', '^"busy".*for the instance "gone"', 'named "gone"'),
    finding(
      'queues',
      'warning',
      '^The job \\w+ blocks 1 job of the group "g" in "grouped". Its retry is in 60 min',
      'jobs show',
    ),
    finding('queues', 'warning', '^1 dead job, in "failing"'),
  ]);
});
