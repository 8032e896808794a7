// Leases on a server whose writes take a large part of a lease.
import { cleanUp, connect, freshDb, range, STANDALONE, throughProxy, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';

/** A client whose updates of one collection wait for `blockTimeMS`. */
async function slowClient(collection: string, blockTimeMS: number) {
  const db = freshDb();
  const slow = connect(STANDALONE, db.databaseName, { appName: 'slow', monitorCommands: true });
  const namespace = `${db.databaseName}.${collection}`;
  const data = { failCommands: ['update'], appName: 'slow', namespace, blockConnection: true, blockTimeMS };
  const set = (mode: string) => db.admin().command({ configureFailPoint: 'failCommand', mode, data });
  await set('alwaysOn');
  cleanUp(() => set('off'));

  const claimSizes: number[] = [];
  const renewals = { unanswered: new Set<number>(), most: 0, answered: 0 };
  slow.client.on('commandStarted', ({ command, requestId }) => {
    if (command.update !== collection) return;
    const [{ q, u }] = command.updates;
    if (u.$set?.lease) claimSizes.push(q._id.$in.length);
    if (u.$max?.due) renewals.most = Math.max(renewals.most, renewals.unanswered.add(requestId).size);
  });
  slow.client.on('commandSucceeded', ({ requestId }) => renewals.unanswered.delete(requestId) && renewals.answered++);
  return { db, slow, claimSizes, renewals };
}

it('does not pile up renewals that the server is slow to answer [slow]', async () => {
  const { db, slow, renewals } = await slowClient('mubsub_jobs', 1000);
  const queues = openQueues(db);
  await queues.bind('q', 't');
  await queues.publish('t', 1);

  openQueues(slow, { leaseMs: 300 }).work('q', () => until(() => renewals.answered >= 3));

  await until(() => renewals.answered >= 3);
  // Two are the timer's. The claim loop adds one when it finds its own job due.
  expect(renewals.most).toBeLessThanOrEqual(3);
});

it('keeps a lease when one renewal is lost on the way [slow]', async () => {
  const db = freshDb();
  const queues = openQueues(db);
  await queues.bind('q', 't');
  const [handle] = await queues.publish('t', 1);
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const due = async () => Number((await db.collection('mubsub_jobs').findOne())!.due);

  const worker = openQueues(proxied, { leaseMs: 3000 }).work('q', async ({ signal }) => {
    // Only the timer is to renew: a worker also does so as it starts to listen, and when it finds its own job due.
    const claimedUntil = await due();
    await until(async () => (await due()) > claimedUntil + 500);
    void worker.close();
    await proxy.delayRequest('$max');
    const lostAt = Date.now();
    await until(() => signal.aborted || Date.now() > lostAt + 3500);
    return signal.aborted ? 'lapsed' : 'kept';
  });

  expect(await handle!.result()).toBe('kept');
});

it('gets through a backlog in batches that suit a short lease, though each claim is slow [slow]', async () => {
  const { db, slow, claimSizes } = await slowClient('mubsub_schedules', 600);
  const storing = openScheduler(db);
  await storing.scheduleMany(range(1000).map(() => ({ topic: 't', delayMs: 0 })));

  await openScheduler(slow, { leaseMs: 4000 }).start();

  await until(async () => (await storing.count()) === 0);
  expect(Math.max(...claimSizes)).toBe(400);
});
