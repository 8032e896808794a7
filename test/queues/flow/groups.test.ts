import { ObjectId } from 'mongodb';
import { failure, range, REPLICA_SET, until } from '../../support/harness';
import { openQueues } from '../../support/scheduling';
import { examined, holding, mostAtOnce, results, setUp, startWorkers } from './support';

describe('a group', () => {
  it('runs one job at a time and in order, across processes and through failures [slow]', async () => {
    const { db, publish } = await setUp();
    const { events } = await startWorkers(db, 3, { work: { concurrency: 4 } });

    const jobs = range(240).map((n) => ({ n, ms: n % 3, failOn: n % 7 === 0 ? 1 : 0 }));
    await results(await Promise.all(jobs.map((job) => publish(job, { group: `g${job.n % 6}` }))));

    for (const group of range(6)) {
      const own = events().filter((event) => event.group === `g${group}`);
      const expected = jobs.filter(({ n }) => n % 6 === group).flatMap(({ n, failOn }) => (failOn ? [n, n] : [n]));
      expect([mostAtOnce(own), own.filter(({ event }) => event === 'start').map(({ n }) => n)]).toEqual([1, expected]);
    }
    expect(mostAtOnce(events())).toBeGreaterThan(1);
  });

  it('goes by when its jobs fall due, and a later one holds up nothing', async () => {
    const { queues, publish } = await setUp();
    const { handler, payloads } = holding();
    const group = 'g';
    await publish('tomorrow', { group, delayMs: 86_400_000 });
    const handles = [
      await publish('soon', { group, delayMs: 1500 }),
      await publish('now', { group }),
      await publish('overdue', { group, at: new Date(1e12) }),
    ];
    queues.work('q', handler, { concurrency: 5 });

    await results(handles);
    await (await publish('again', { group })).result();
    expect(payloads()).toEqual(['overdue', 'now', 'soon', 'again']);
  });

  it('is held by a job that waits to retry, and freed by a dead one', async () => {
    const { queues, publish } = await setUp();
    const order: string[] = [];
    const handler = ({ payload, attempt }: any) => {
      order.push(`${payload}${attempt}`);
      if (payload === 'bad') throw new Error('no');
    };
    queues.work('q', handler, { concurrency: 5, maxAttempts: 3, backoff: () => 50 });

    const [, good] = await Promise.all([publish('bad', { group: 'g' }), publish('good', { group: 'g' })]);

    await good.result();
    expect(order).toEqual(['bad1', 'bad2', 'bad3', 'good1']);
  });

  it('takes a retried job at its end', async () => {
    const { queues, publish } = await setUp();
    const { handler, payloads, started, release } = holding();
    const first = await publish('first', { group: 'g' });
    await queues.cancel({ id: first.id });
    await Promise.all([publish('hold', { group: 'g' }), publish('third', { group: 'g' })]);
    queues.work('q', handler, { concurrency: 5 });
    await started('hold');

    await queues.retry({ id: first.id });
    release('hold');

    await first.result();
    expect(payloads()).toEqual(['hold', 'third', 'first']);
  });

  it('goes on when its first job is removed', async () => {
    const { queues, publish } = await setUp();
    const first = await publish(1, { group: 'g' });
    const second = await publish(2, { group: 'g' });
    queues.work('q', (job) => (job.payload === 1 ? job.retryAt(Date.now() + 1e9) : 'ran'));
    await until(async () => (await queues.find({ id: first.id }))[0]!.error);

    await queues.remove({ id: first.id });

    expect(await second.result()).toBe('ran');
  });

  it('delays no other with its backlog, and makes no claim dearer [slow]', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, started } = holding();
    queues.work('q', handler, { concurrency: 2 });
    await publish('hold', { group: 'blocked' });
    await started('hold');
    const others = async () =>
      results(await Promise.all(['a', 'a', 'z', undefined].map((group) => publish(0, { group }))));
    await Promise.all(range(3000).map((n) => publish(n, { group: 'blocked' })));

    const { keys, docs } = await examined(db, async () => {
      await others();
      await publish(0, { group: 'blocked' });
      // A new worker sweeps.
      const late = openQueues(db);
      late.work('q', handler);
      await others();
    });

    expect(Math.max(keys, docs)).toBeLessThan(20);
    expect((await queues.stats()).q).toMatchObject({ waiting: 3001, running: 1, done: 8 });
  });

  it('lets another go first though its own backlog is older', async () => {
    const { queues, publish } = await setUp();
    const { handler, payloads } = holding();
    const handles = await Promise.all(range(20).map((n) => publish(n, { group: 'old' })));
    handles.push(await publish('other', { group: 'new' }));
    queues.work('q', handler);

    await results(handles);
    expect(payloads().indexOf('other')).toBe(1);
  });

  it('goes on, in order, when a process has died between two of its writes', async () => {
    const { db, queues, publish } = await setUp({ leaseMs: 200 });
    const { handler, payloads } = holding();
    const handles = await Promise.all(['a1', 'a2', 'b1', 'b2', 'b3'].map((name) => publish(name, { group: name[0] })));
    const jobs = db.collection('mubsub_jobs');
    // No group has a front, and then a write that was held up puts the wrong job there.
    await jobs.updateMany({ front: true }, [{ $set: { behind: '$turn' } }, { $unset: ['front', 'due'] }]);
    await jobs.updateOne({ 'payload.message': 'b3' }, [{ $set: { front: true, due: '$runAt' } }, { $unset: 'behind' }]);
    // Only the worker that claims it can notice now, since no sweep moves a job that seems to run.
    await jobs.updateOne({ 'payload.message': 'b3' }, { $set: { state: 'running' } });
    queues.work('q', handler, { concurrency: 5 });

    await results(handles);
    expect(['a', 'b'].map((group) => payloads().filter((name) => name.startsWith(group)))).toEqual([
      ['a1', 'a2'],
      ['b1', 'b2', 'b3'],
    ]);
  });

  it('gets its jobs from a transaction only when that commits', async () => {
    const { db, queues, publish } = await setUp({}, REPLICA_SET);
    const { handler, payloads } = holding();
    queues.work('q', handler, { concurrency: 5 });
    const group = new ObjectId() as any;

    const handle = await db.client.withSession(async (session) => {
      session.startTransaction();
      await publish('aborted', { group, session });
      await session.abortTransaction();
      return session.withTransaction(async () => {
        await publish(1, { group, session });
        return publish(2, { group, session });
      });
    });

    await handle.result();
    expect(payloads()).toEqual([1, 2]);
    expect(await queues.find({ group })).toMatchObject([{ group: `${group}` }, { group: `${group}` }]);
  });
});

describe('priority', () => {
  it.each([1, 3, 50])('starts the higher first, with 0 as the default, at a concurrency of %i', async (concurrency) => {
    const { queues, publish } = await setUp();
    const { handler, payloads } = holding();
    const priorities = [-5, undefined, 3, 1e12, 0, -1, 3, undefined, 1];
    const handles = await Promise.all(priorities.map((priority, n) => publish(n, { priority })));
    await publish('not due', { priority: 1e13, delayMs: 1e9 });
    queues.work('q', handler, { concurrency });

    await results(handles);
    expect(payloads()).toEqual([3, 2, 6, 8, 1, 4, 7, 5, 0]);
  });

  it('counts for a worker that was busy before the queue had any', async () => {
    const { db, publish } = await setUp();
    const { handler, payloads, started, release } = holding();
    openQueues(db).work('q', handler);
    await publish('hold');
    await started('hold');

    const handles = [await publish('plain'), await publish('urgent', { priority: 1 })];
    release('hold');

    await results(handles);
    expect(payloads()).toEqual(['hold', 'urgent', 'plain']);
  });

  it('never reorders a group', async () => {
    const { queues, publish } = await setUp();
    const { handler, payloads } = holding();
    const handles = await Promise.all([
      publish('low', { group: 'g', priority: -1 }),
      publish('high', { group: 'g', priority: 9 }),
      publish('plain'),
    ]);
    queues.work('q', handler);

    await results(handles);
    expect(payloads()).toEqual(['plain', 'low', 'high']);
  });

  it('makes no claim dearer with a backlog of low ones [slow]', async () => {
    const { db, queues, publish } = await setUp();
    const { handler, payloads, started } = holding();
    await Promise.all(range(2000).map((n) => publish(`hold ${n}`, { priority: -1 })));
    await publish('plain');

    const { keys, docs } = await examined(db, () => (queues.work('q', handler), started('hold 0')));

    expect([payloads(), Math.max(keys, docs) < 20]).toEqual([['plain', 'hold 0'], true]);
    await queues.close({ timeoutMs: 0 });
  });
});

it('costs a queue that uses none of this no index', async () => {
  const { db, queues } = await setUp();
  queues.work('q', () => {});
  await queues.request('t');

  expect(await db.collection('mubsub_jobs').indexes()).toHaveLength(4);
});

it.each([
  [{ priority: 1.5 }, 'priority is 1.5. Pass a whole number'],
  [{ priority: 'high' }, 'priority is "high". Pass a whole number'],
  [{ group: '' }, 'group is empty. Pass a non-empty string'],
  [{ group: {} }, 'group is an object. Pass a string'],
])('refuses %j', async (options, message) => {
  const { queues, publish } = await setUp();

  await expect(publish(0, options as any)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  expect(await queues.find()).toEqual([]);
});
