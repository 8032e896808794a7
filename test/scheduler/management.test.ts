import { setTimeout as sleep } from 'node:timers/promises';
import { type Db, ObjectId } from 'mongodb';
import { Scheduler } from '../../src';
import {
  failure,
  next,
  nextEvent,
  range,
  record,
  STANDALONE,
  take,
  takeUntilLast,
  throughProxy,
  until,
} from '../support/harness';
import { openScheduler, payloadsOf, setUpScheduler, timesOf } from '../support/scheduling';

const YEAR = 365 * 86_400_000;
const keysOf = (schedules: { key: string }[]) => schedules.map(({ key }) => key);

describe('registering again', () => {
  it('changes nothing if the definition means the same: not the next run, the count or a pause', async () => {
    const { db, scheduler } = await setUpScheduler();
    const definition = {
      key: 'k',
      topic: 't',
      payload: { a: new Date(1) },
      cron: '0 6 * * 1',
      timezone: 'America/New_York',
    };
    await scheduler.schedule(definition);
    await scheduler.trigger('k');
    await scheduler.pause('k');
    const stored = await db.collection('mubsub_schedules').findOne();
    const booted = openScheduler(db);
    await booted.start();
    await booted.schedule(definition);

    expect(await db.collection('mubsub_schedules').findOne()).toEqual(stored);
    expect(await booted.schedule({ ...definition, cron: '00 06 * * Monday' })).toEqual({
      ...{ ...definition, cron: '00 06 * * Monday', deliverTo: 'subscribers', misfire: 'once' },
      ...{ status: 'paused', runCount: 1, nextRunAt: stored!.runAt, lastRunAt: stored!.lastRunAt },
    });
  });

  it('neither loses nor doubles a run while the schedule is firing', async () => {
    const { scheduler, messages } = await setUpScheduler();
    await scheduler.start();
    const definition = { key: 'k', topic: 't', everyMs: 10 };
    const { nextRunAt } = await scheduler.schedule(definition);
    let received: any[] | undefined;
    void take(messages, 50).then((all) => (received = all));
    for (let n = 0; !received; n++) await scheduler.schedule({ ...definition, payload: n % 2 });

    expect(timesOf(received)).toEqual(range(50).map((n) => nextRunAt.getTime() + n * 10));
  });

  it('takes a new timing at once, and a new payload without moving the next run', async () => {
    const { scheduler, messages } = await setUpScheduler();
    await scheduler.start();
    const { nextRunAt } = await scheduler.schedule({ key: 'k', topic: 't', everyMs: YEAR, payload: 1 });

    expect(await scheduler.schedule({ key: 'k', topic: 't', everyMs: YEAR, payload: 2 })).toMatchObject({
      nextRunAt,
      payload: 2,
    });
    expect(await scheduler.schedule({ key: 'k', topic: 't', delayMs: 10, payload: 3 })).not.toHaveProperty('everyMs');
    expect((await next(messages)).payload).toBe(3);
  });

  it('takes new, stored and repeated keys in one batch', async () => {
    const { scheduler } = await setUpScheduler();
    const definition = (key: string, payload: number) => ({ key, topic: 't', everyMs: YEAR, payload });
    const { nextRunAt } = await scheduler.schedule(definition('b', 0));
    await scheduler.pause('b');
    const stored = await scheduler.scheduleMany([...'abcad'].map((key, n) => definition(key, n + 1)));

    expect(stored[1]).toMatchObject({ key: 'b', status: 'paused', nextRunAt });
    expect(payloadsOf(stored)).toEqual([4, 2, 3, 4, 5]);
    expect(await Promise.all([...'abcad'].map((key) => scheduler.get(key)))).toEqual(stored);
  });

  it('makes one schedule when instances boot together', async () => {
    const { db, scheduler } = await setUpScheduler();
    const stored = await Promise.all(
      range(6).map(() => openScheduler(db).schedule({ key: '$k', topic: '$t', everyMs: YEAR })),
    );

    expect(await scheduler.list()).toEqual([stored[0]]);
    expect(stored).toEqual(range(6).map(() => stored[0]));
  });
});

describe('cancel', () => {
  it('is true exactly for the one-offs that are never published [slow]', async () => {
    const { scheduler, firedWithin } = await setUpScheduler();
    await scheduler.start();
    const tooLate: string[] = [];
    for (const n of range(150)) {
      const { key } = await scheduler.schedule({ topic: 't', delayMs: n < 10 ? 1000 : 0 });
      for (let reads = n % 6; reads > 0; reads--) await scheduler.get(key);
      if (!(await scheduler.cancel(key))) tooLate.push(key);
    }

    expect(keysOf((await firedWithin(1000)).map(({ schedule }) => schedule)).sort()).toEqual(tooLate.sort());
    expect(tooLate.length).toBeGreaterThan(0);
    expect(tooLate.length).toBeLessThan(150);
  });

  it('ends a recurring schedule in the middle of firing', async () => {
    const { pubsub, scheduler, messages, firedWithin } = await setUpScheduler();
    await scheduler.start();
    await scheduler.schedule({ key: 'k', topic: 't', everyMs: 5 });
    await take(messages, 5);

    expect(await scheduler.cancel('k')).toBe(true);
    const cancelledAt = Date.now();
    await pubsub.publish('t', 'cancelled');
    const rest = await firedWithin(100);
    expect(timesOf(rest.filter(({ schedule }) => schedule)).filter((time) => time > cancelledAt)).toEqual([]);
    expect(await scheduler.cancel('k')).toBe(false);
  });
});

describe('pausing', () => {
  it('stops one schedule, and skips the runs that fell into the pause', async () => {
    const { scheduler, messages, firedWithin } = await setUpScheduler();
    await scheduler.scheduleMany([
      { key: 'every', topic: 't', everyMs: 20 },
      { key: 'once', topic: 'other' },
    ]);
    expect([await scheduler.pause('every'), await scheduler.pause('once'), await scheduler.pause('none')]).toEqual([
      true,
      true,
      false,
    ]);
    await scheduler.start();
    expect(await firedWithin(200)).toEqual([]);

    const resumedAt = Date.now();
    expect([await scheduler.resume('every'), await scheduler.resume('once'), await scheduler.resume('none')]).toEqual([
      true,
      true,
      false,
    ]);
    expect(timesOf([await next(messages)])[0]).toBeGreaterThan(resumedAt - 20);
    await until(async () => (await scheduler.get('once')) === null);
  });

  it('survives the end of a run that was under way [slow]', async () => {
    const { db, scheduler } = await setUpScheduler();
    const { proxy, db: proxied } = await throughProxy(STANDALONE, db, { monitorCommands: true });
    const firing = openScheduler(proxied);
    await firing.start();
    const publishing = new Promise<void>((resolve) =>
      proxied.client.on('commandStarted', ({ command }) => command.insert === 'mubsub' && resolve(proxy.hold())),
    );
    await scheduler.schedule({ key: 'k', topic: 't', everyMs: YEAR, startAt: Date.now() + 500 });
    await publishing;
    await scheduler.pause('k');
    proxy.restore();
    await nextEvent(firing, 'fired');

    expect(await scheduler.get('k')).toMatchObject({ status: 'paused', runCount: 1 });
  });

  it('holds for every process and for later schedules with pauseAll', async () => {
    const { db, pubsub, scheduler, messages } = await setUpScheduler({ pollIntervalMs: 20 });
    await scheduler.start();
    const manager = openScheduler(db);
    await manager.pauseAll();
    await manager.scheduleMany([
      { topic: 't', payload: 'once' },
      { topic: 't', payload: 'every', everyMs: 20 },
      { topic: 't', key: 'cancelled' },
      { topic: 't', key: 'paused' },
    ]);
    await manager.pause('paused');
    await openScheduler(db).start();
    const resumedAt = Date.now() + 300;
    await until(() => Date.now() > resumedAt);
    expect(await manager.cancel('cancelled')).toBe(true);
    await pubsub.publish('t', 'resuming');
    await manager.resumeAll();

    const received = await take(messages, 4);
    expect(received[0]!.payload).toBe('resuming');
    expect(timesOf(received.filter(({ payload }) => payload === 'every'))[0]).toBeGreaterThan(resumedAt);
    await until(async () => (await manager.count({ status: 'active' })) === 1);
    expect(await manager.get('paused')).toMatchObject({ status: 'paused' });
  });
});

it('triggers a schedule now, keeping a recurring one as it is and finishing a one-off', async () => {
  const { scheduler, messages } = await setUpScheduler();
  const [every] = await scheduler.scheduleMany([
    { key: 'every', topic: 't', payload: 1, everyMs: YEAR, limit: 1 },
    { key: 'once', topic: 't', payload: 2, delayMs: YEAR },
  ]);
  const triggered = [];
  for (const key of ['every', 'every', 'once', 'once']) triggered.push(await scheduler.trigger(key));

  expect(triggered).toEqual([true, true, true, false]);
  expect(payloadsOf(await take(messages, 3))).toEqual([1, 1, 2]);
  expect(await scheduler.list()).toMatchObject([{ key: 'every', nextRunAt: every!.nextRunAt, runCount: 2 }]);
});

it('lists, counts and cancels by topic, status, source and time, in pages', async () => {
  const { scheduler } = await setUpScheduler();
  const id = new ObjectId();
  const at = Date.now() + YEAR;
  await scheduler.scheduleMany([
    { key: 'd', topic: 'x', at: at + 2, source: { collection: 'orders', id } },
    { key: 'c', topic: 'y', at: at + 1, source: { collection: 'orders', id: id.toHexString() } },
    { key: 'b', topic: 'x', at: at + 1, source: { collection: 'users', query: {} } },
    { key: 'a', topic: 'x', at: at + 3 },
  ]);
  await scheduler.pause('a');
  const list = async (filter: object) => keysOf(await scheduler.list(filter)).join('');

  expect(await list({})).toBe('bcda');
  expect(await list({ topic: 'x', status: 'active' })).toBe('bd');
  expect(await list({ source: { collection: 'orders' } })).toBe('cd');
  expect(await list({ source: { id } })).toBe('d');
  expect(await list({ from: at + 2, to: new Date(at + 3) })).toBe('da');
  expect(await list({ limit: 2, after: (await scheduler.list({ limit: 1 }))[0] })).toBe('cd');
  expect(await scheduler.count({ topic: 'x' })).toBe(3);
  expect(await scheduler.cancelMany({ source: { collection: 'orders', id } })).toBe(1);
  expect(await scheduler.purge({ force: true })).toBe(3);
});

describe('a process whose replies are held up after its claim', () => {
  type Step = (db: Db) => Promise<unknown>;

  async function setUpHeld(timing: object, beforeStart?: Step, afterStart?: Step) {
    const { db, scheduler, pubsub, messages } = await setUpScheduler();
    await beforeStart?.(db);
    const options = { appName: 'held', monitorCommands: true, minPoolSize: 6 };
    const { proxy, db: proxied } = await throughProxy(STANDALONE, db, options);
    const connections = record(proxied.client, 'connectionReady');
    const firing = openScheduler(proxied);
    await firing.start();
    // A read that had to open a connection would reach the server only after the hold.
    await until(() => connections.length >= 6);
    await afterStart?.(db);
    const claimed = new Promise<void>((resolve) => {
      proxied.client.on('commandSucceeded', function onReply({ commandName }) {
        if (commandName !== 'findAndModify') return;
        proxied.client.off('commandSucceeded', onReply);
        resolve(proxy.hold());
      });
    });
    await scheduler.schedule({ key: 'k', topic: 't', ...timing });
    await claimed;
    const published = async () => {
      proxy.restore();
      await firing.close();
      await pubsub.publish('t', 'last');
      return takeUntilLast(messages);
    };
    return { scheduler, published, proxy, client: proxied.client };
  }

  const slowRead: Step = (db) => {
    const namespace = `${db.databaseName}.mubsub_meta`;
    const data = { failCommands: ['find'], appName: 'held', namespace, blockConnection: true, blockTimeMS: 400 };
    return db.admin().command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
  };

  it.each([
    ['', undefined],
    [', also if its last read of the pause was slow too', slowRead],
  ])('publishes nothing once pauseAll has resolved%s', async (_, afterStart) => {
    const { scheduler, published } = await setUpHeld({}, undefined, afterStart);
    await scheduler.pauseAll();

    expect(await published()).toEqual([]);
    expect(await scheduler.get('k')).not.toBeNull();
  });

  it('publishes nothing once cancel has returned true [slow]', async () => {
    const { scheduler, published } = await setUpHeld({ everyMs: 20 });

    expect(await scheduler.cancel('k')).toBe(true);
    expect(await published()).toEqual([]);
  });

  it('starts no run after cancel has returned, if that has found a claim at every look [slow]', async () => {
    let cancelled!: Promise<boolean>;
    let deleteNow!: () => Promise<void>;
    const { proxy, client, published } = await setUpHeld({ everyMs: 20 }, async (db) => {
      const far = await throughProxy(STANDALONE, db);
      const canceller = openScheduler(far.db);
      await canceller.schedule({ key: 'k', topic: 't', everyMs: YEAR });
      await db.collection('mubsub_schedules').updateOne({}, { $set: { lease: 'busy', attempts: 1 } });
      // Only its last delete, which takes a claimed schedule too, names the timing.
      const caught = far.proxy.delayRequest('timing.cron');
      cancelled = canceller.cancel('k');
      deleteNow = await caught;
      await db.collection('mubsub_schedules').deleteMany({});
    });
    const commands = record(client, 'commandStarted');
    const runs = () => commands.filter(({ command }) => command.insert === 'mubsub').length;
    const runsByThen = cancelled.then(runs);

    await deleteNow();
    // The claim is still fresh, so its holder does not ask again. A cancel that did not wait would be over by now.
    await sleep(20);
    proxy.restore();

    expect(await cancelled).toBe(true);
    await published();
    expect(runs()).toBe(await runsByThen);
  });
});

describe('bad input', () => {
  it('is refused, and deletes nothing', async () => {
    const { scheduler } = await setUpScheduler();
    await scheduler.schedule({ topic: 't', delayMs: YEAR });
    const loose: any = scheduler;
    const filters = [
      undefined,
      {},
      { topic: undefined },
      { topic: { $ne: null } },
      { name: 'x' },
      { source: { id: { $ne: null } } },
    ];

    for (const filter of filters) await expect(loose.cancelMany(filter)).rejects.toEqual(failure('INVALID_ARGUMENT'));
    await expect(loose.cancel({ $ne: null })).rejects.toEqual(failure('INVALID_ARGUMENT', 'Pass a string'));
    await expect(loose.purge()).rejects.toEqual(failure('INVALID_ARGUMENT', 'force'));
    expect(await scheduler.count()).toBe(1);
  });

  it.each([
    [{ topic: 't', cron: '0 9 * *' }, 'has 4 fields'],
    [{ topic: '' }, 'topic is empty'],
    [{ topic: 't', payload: new Set() }, 'a Set'],
    [{ topic: 't', deliverTo: 'queues' }, 'this scheduler has none'],
    [{ topic: 't', everyMs: 5, endAt: new Date(5) }, 'never run'],
    [{ topic: 't', source: { collection: 'c' } }, 'id or query'],
    [{ topic: 't', paylod: 1 }, 'Did you mean "payload"?'],
  ])('in scheduleMany stores none of the definitions: %j', async (bad: any, cause) => {
    const { scheduler } = await setUpScheduler();

    await expect(scheduler.scheduleMany([{ topic: 't' }, bad])).rejects.toEqual(
      failure('INVALID_ARGUMENT', /^definitions\[1\]/),
    );
    await expect(scheduler.schedule(bad)).rejects.toEqual(failure('INVALID_ARGUMENT', cause));
    expect(await scheduler.count()).toBe(0);
  });

  it('includes a payload that the channel could never carry, a wrong pubsub and a closed scheduler', async () => {
    const { pubsub, scheduler } = await setUpScheduler({}, STANDALONE, { channelOptions: { size: 10_000 } });

    await expect(scheduler.schedule({ topic: 't', payload: 'x'.repeat(20_000) })).rejects.toEqual(
      failure('PAYLOAD_TOO_LARGE'),
    );
    expect(() => new Scheduler({ pubsub: {} as any })).toThrow(failure('INVALID_ARGUMENT', 'not a MongodbPubSub'));
    await pubsub.close();
    await expect(scheduler.get('k')).rejects.toEqual(failure('CLOSED'));
  });
});
