import { setTimeout as sleep } from 'node:timers/promises';
import { cleanUp, connect, failure, range, record, STANDALONE, throughProxy, until } from '../../support/harness';
import { openQueues } from '../../support/scheduling';
import { examined, holding, mostAtOnce, results, setUp, startWorkers } from './support';

describe('concurrency', () => {
  it('is reached and never exceeded by processes that race [slow]', async () => {
    const { db, queues, publish } = await setUp();
    await queues.configure('q', { concurrency: 3 });
    const { events } = await startWorkers(db, 3, { work: { concurrency: 2 } });

    const jobs = range(150).map((n) => ({ n, ms: n < 3 ? 1000 : n % 10, failOn: n % 9 === 4 ? 1 : 0 }));
    await results(await Promise.all(jobs.map((job) => publish(job, { priority: job.n < 3 ? 9 : job.n % 4 }))));

    expect(mostAtOnce(events())).toBe(3);
    expect((await queues.find()).map(({ attempts }) => attempts)).toEqual(jobs.map(({ failOn }) => failOn + 1));
  });

  it('holds when a claim is held up while another process takes the last share [slow]', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, payloads, started, release } = holding();
    await queues.configure('q', { concurrency: 1 });
    const { proxy, db: far } = await throughProxy(STANDALONE, db, { monitorCommands: true });
    const first = await publish('first');
    const delayed = proxy.delayRequest('findAndModify');
    const handedBack = new Promise((resolve) =>
      far.client.on('commandStarted', ({ command }) => command.updates?.[0].u[0]?.$set.claims && resolve(0)),
    );
    openQueues(far).work('q', handler);
    const sendOn = await delayed;
    await publish('hold', { at: new Date(1e12) });
    queues.work('q', handler);
    await started('hold');

    await sendOn();
    await Promise.race([handedBack, started('first')]);

    expect(payloads()).toEqual(['hold']);
    release('hold');
    await first.result();
  });

  it('takes the share of a frozen worker from it, though its job is addressed to it alone [slow]', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, started, release } = holding();
    await queues.configure('q', { concurrency: 1 });
    const { children, events } = await startWorkers(db, 1, { name: 'frozen', leaseMs: 1000 });
    const addressed = await publish({ n: 0, hangOn: 1 }, { to: 'frozen' });
    await children[0]!.next();
    children[0]!.process.kill('SIGSTOP');
    queues.work('q', handler);
    await Promise.all([publish('hold'), started('hold')]);

    children[0]!.process.kill('SIGCONT');

    await until(() => events().length >= 2);
    expect(events().map(({ event }) => event)).toEqual(['start', 'stop']);
    release('hold');
    await addressed.result();
  });

  it('counts the jobs that ran before it was set, and is lifted by null', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, payloads, started, release } = holding();
    openQueues(db).work('q', handler, { concurrency: 10 });
    await Promise.all([publish('hold 1'), publish('hold 2'), started('hold 2')]);

    await queues.configure('q', { concurrency: 2 });
    await Promise.all([publish('hold 3'), publish('hold 4')]);
    await queues.configure('q', { rateLimit: { max: 100, perMs: 1000 } });
    expect(payloads()).toHaveLength(2);
    release('hold 1');
    await started('hold 3');
    expect((await queues.stats()).q).toMatchObject({
      waiting: 1,
      concurrency: 2,
      rateLimit: { max: 100, perMs: 1000 },
    });

    await queues.configure('q', { concurrency: null });
    await started('hold 4');
  });
});

describe('rateLimit', () => {
  it.each([
    [{ concurrency: 5 }, { max: 10, perMs: 300 }],
    [
      { concurrency: 2, maxAttempts: 1 },
      { max: 4, perMs: 100 },
    ],
  ])('is never exceeded in any window, by workers with %j [slow]', async (work, rateLimit) => {
    const { db, queues, publish } = await setUp();
    await queues.configure('q', { rateLimit });
    const { events } = await startWorkers(db, 3, { work, ticks: true });

    await results(await Promise.all(range(60).map((n) => publish({ n }))));

    const starts = events().flatMap(({ event, at }) => (event === 'start' ? at : []));
    const earliest = events().flatMap(({ event, tickedAt }) => (event === 'start' ? tickedAt : []));
    earliest.sort((a, b) => a - b);
    const spans = starts.slice(rateLimit.max).map((at, index) => at - earliest[index]);
    expect(starts).toHaveLength(60);
    expect(Math.min(...spans)).toBeGreaterThanOrEqual(rateLimit.perMs);
  });

  it('is never exceeded by workers that are 60 ms away [slow]', async () => {
    const { db, queues, publish } = await setUp();
    await queues.configure('q', { rateLimit: { max: 10, perMs: 1000 } });
    const starts: number[] = [];
    for (const concurrency of [1, 4, 10]) {
      const { proxy, db: far } = await throughProxy(STANDALONE, db);
      proxy.latencyMs = 30;
      openQueues(far).work('q', () => void starts.push(performance.now()), { concurrency });
    }

    await results(await Promise.all(range(35).map(() => publish())));

    expect(Math.min(...starts.slice(10).map((at, index) => at - starts[index]!))).toBeGreaterThanOrEqual(1000);
  });

  it('gives all of a long window, though workers race for each job', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, payloads } = holding();
    await queues.configure('q', { rateLimit: { max: 5, perMs: 3_600_000 } });
    for (const each of range(3).map(() => openQueues(db))) each.work('q', handler, { concurrency: 3 });

    for (const n of range(5)) await (await publish(n)).result();
    const sixth = await publish(5);
    await queues.configure('q', {});
    expect(payloads()).toEqual(range(5));

    await queues.configure('q', { rateLimit: null });
    await sixth.result();
  });
});

describe('pause', () => {
  it('lets running jobs finish, and starts no other in any process until resume', async () => {
    const { db, queues, publish, stored } = await setUp();
    const { handler, payloads, started, release } = holding();
    const other = openQueues(db);
    await other.bind('free', 'f');
    other.work('q', handler, { concurrency: 5 });
    other.work('free', () => {});
    const [running] = await Promise.all([publish('hold'), started('hold')]);

    await queues.pause('q');
    const waiting = await publish('waiting');
    openQueues(db).work('q', handler);
    release('hold');
    await Promise.all([running.result(), queues.request('f'), queues.pause('q')]);

    expect([payloads(), await stored(waiting)]).toEqual([
      ['hold'],
      expect.not.objectContaining({ startedAt: expect.anything() }),
    ]);
    expect(await queues.stats()).toMatchObject({ q: { paused: true, waiting: 1 }, free: { paused: false } });
    await queues.resume('q');
    await waiting.result();
    expect(await stored(waiting)).toMatchObject({ attempts: 1 });
  });

  it('holds for a job whose permit was slow to come [slow]', async () => {
    const { db, queues, publish, stored } = await setUp();
    const { handler, payloads } = holding();
    await queues.configure('q', { rateLimit: { max: 5, perMs: 20_000 } });
    const handle = await publish('late');
    // A permit lasts 1 s, so the first has run out after the claim, and the worker has to ask for another.
    const data = {
      failCommands: ['update', 'findAndModify'],
      appName: 'slow',
      blockConnection: true,
      blockTimeMS: 700,
    };
    await db.admin().command({ configureFailPoint: 'failCommand', mode: 'alwaysOn', data });
    cleanUp(() => db.admin().command({ configureFailPoint: 'failCommand', mode: 'off' }));
    const slow = connect(STANDALONE, db.databaseName, { appName: 'slow', monitorCommands: true });
    const commands = record(slow.client, 'commandStarted');
    openQueues(slow).work('q', handler);
    await until(() => /(findAndModify.*){3}/.test(commands.map(({ commandName }) => commandName).join()));

    await db.collection('mubsub_meta').updateOne({ _id: 'queue q' as any }, { $set: { paused: true } });

    await until(async () => (await stored(handle)).state !== 'running');
    expect(payloads()).toEqual([]);
  });

  it('keeps the record of crashes of a job that it holds back from its trial [slow]', async () => {
    const { db, queues, publish, stored } = await setUp();
    const { handler, payloads } = holding();
    const handle = await publish('suspect');
    const crashed = { attempts: 2, claims: 2, trial: { attempt: 1, count: 1 } };
    await db.collection('mubsub_jobs').updateOne({}, { $set: crashed });
    const { proxy, db: far } = await throughProxy(STANDALONE, db);
    const recording = proxy.delayRequest('trial');
    openQueues(far).work('q', handler);
    const sendOn = await recording;

    await queues.pause('q');
    await sendOn();

    await until(async () => (await stored(handle)).state !== 'running');
    expect([payloads(), await db.collection('mubsub_jobs').findOne()]).toMatchObject([[], crashed]);
  });

  it('leaves the worker of a queue named "settings" at work', async () => {
    const { db, queues } = await setUp();
    await queues.bind('settings', 's');
    queues.work('settings', () => 'worked');
    await queues.request('s');

    await openQueues(db).pause('q');

    expect(await queues.request('s')).toBe('worked');
  });

  it('holds in a busy worker that gets no signal of it', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, payloads } = holding();
    await Promise.all(range(2000).map((n) => publish(n)));
    queues.work('q', (job) => sleep(2, handler(job)));
    await until(() => payloads().length > 0);

    await db.collection('mubsub_meta').insertOne({ _id: 'queue q' as any, v: 1, paused: true });
    await queues.configure('unrelated', {});
    const count = payloads().length;
    await queues.configure('unrelated', {});

    expect([payloads().length, count < 2000]).toEqual([count, true]);
  });
});

describe('unbind', () => {
  async function used() {
    const parts = await setUp();
    await parts.queues.configure('q', { concurrency: 2, rateLimit: { max: 5, perMs: 60_000 } });
    const worker = parts.queues.work('q', () => {});
    await (await parts.publish(0, { group: 'g', priority: 1 })).result();
    await worker.close();
    const meta = parts.db.collection<any>('mubsub_meta');
    return { ...parts, left: () => meta.countDocuments({ _id: /^(queue|rate) / }) };
  }

  it('leaves nothing of a queue that has no binding and no unfinished job', async () => {
    const { queues, publish, left } = await used();
    const waiting = await publish();
    await queues.bind('q', 'other');
    const counts = [];

    for (const topic of ['t', 'other']) counts.push((await queues.unbind('q', topic), await left()));
    await queues.remove({ id: waiting.id });
    await queues.unbind('q', 't');

    expect([...counts, await left()]).toEqual([2, 2, 0]);
  });

  it('keeps the limits of a queue that the same instance binds again', async () => {
    const { queues, left } = await used();

    await queues.unbind('q', 't');
    expect(await left()).toBe(0);
    await queues.bind('q', 'other');

    expect([(await queues.stats()).q, await left()]).toMatchObject([{ concurrency: 2, rateLimit: { max: 5 } }, 2]);
  });
});

it('counts jobs by state without reading them', async () => {
  const { db, queues, publish } = await setUp();
  const worker = queues.work('q', () => {}, { concurrency: 500 });
  await results(await Promise.all(range(3000).map(() => publish())));
  await worker.close();
  await Promise.all(range(3000).map(() => publish()));
  await queues.cancel({ queue: 'q', limit: 1500 });
  expect((await queues.stats()).q).toMatchObject({ waiting: 1500, running: 0, done: 3000, dead: 1500 });

  expect((await examined(db, () => queues.stats())).docs).toBe(1000);
});

it.each([
  [{ concurrency: 0 }, 'concurrency is 0. Pass 1 or more, or null to lift the limit. To stop the queue, call pause()'],
  [{ concurrency: 1.5 }, 'Pass a whole number'],
  [{ rateLimit: { max: 0, perMs: 1 } }, 'rateLimit.max is 0'],
  [{ rateLimit: { max: 5 } }, 'rateLimit.perMs is undefined'],
  [{ rateLimit: { max: 5, duration: 1000 } }, '"duration" is unknown in rateLimit. Use any of: max, perMs'],
  [{ rateLimit: 0 }, 'rateLimit is 0. Pass an object'],
  [{ concurency: 2 }, 'Did you mean "concurrency"?'],
])('refuses the limits %j', async (limits, message) => {
  const { queues } = await setUp();

  await expect(queues.configure('q', limits as any)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
});
