import { publishChanges } from '../../src/changes';
import { commit, leaseOf } from '../relay/support';
import { open, REPLICA_SET, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { setUpPubSub } from './support';

const findingsOf = ({ findings }: any, name: string) =>
  findings
    .filter(({ check }: any) => check === name)
    .map(({ level, message, fix }: any) => `${level}: ${message} ${fix ?? ''}`);

it('finds an outbox that nobody empties [slow]', async () => {
  const { db, json } = await setUpPubSub(REPLICA_SET);
  const writer = open(db);
  await commit(db, (session) => writer.publish('t', 1, { session }).then(() => writer.close()));

  expect(findingsOf(await json('doctor', '--late', '0'), 'outbox')).toEqual([
    expect.stringMatching(/^fault: 1 message .*no process empties the outbox\. Call scheduler\.start/),
  ]);

  await openScheduler(db).start();
  await until(async () => !(await db.collection('mubsub_outbox').findOne()));
  expect(findingsOf(await json('doctor', '--late', '0'), 'outbox')).toEqual([expect.stringMatching(/^ok/)]);
});

it('finds a feed that lags, and one that nobody runs [slow]', async () => {
  const { db, pubsub, json } = await setUpPubSub(REPLICA_SET);
  const feed = await publishChanges(db.collection('orders'), { pubsub, name: 'orders', topic: 't' });
  await leaseOf(db);
  expect(findingsOf(await json('doctor'), 'feeds')).toEqual([expect.stringMatching(/^ok: 1 feed/)]);

  await feed.close();
  const position = `82${(Math.floor(Date.now() / 1000) - 7200).toString(16).toUpperCase()}00000001`;
  const relays = db.collection('mubsub_relays');
  await relays.updateOne({}, { $set: { position } });
  expect(findingsOf(await json('doctor'), 'feeds')).toEqual([
    expect.stringMatching(
      /^fault: The feed "orders" .* is 2 h.* behind, and no process runs it.*deleteOne\(\{"_id":"feed orders"/,
    ),
  ]);

  await relays.updateOne({}, { $set: { lease: 'theirs', due: new Date(Date.now() + 600_000) } });
  expect(findingsOf(await json('doctor'), 'feeds')).toEqual([
    expect.stringMatching(/^warning: .*though a process is at it/),
  ]);
});

it("finds schedules and jobs under another channel's name [slow]", async () => {
  const { db, json } = await setUpPubSub();
  const pubsub = open(db, { channelName: 'former' });
  await db.collection('posts_meta').insertOne({});
  await openScheduler(db, { pubsub }).schedule({ topic: 't', delayMs: 3_600_000 });
  expect(findingsOf(await json('doctor'), 'other-channels')).toEqual([
    expect.stringMatching(/^info: .*"former" has 1 schedule and 0 /),
  ]);

  const queues = openQueues(db, { pubsub });
  await queues.bind('q', 't');
  await queues.publish('t', 1, { at: new Date(1000) });

  expect(findingsOf(await json('doctor'), 'other-channels')).toEqual([
    expect.stringMatching(/^warning: .*1 unfinished job.*overdue/),
  ]);
});
