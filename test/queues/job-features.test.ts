import { deferred } from '../../src/base/async';
import { HOUR, memory, STORAGES } from '../memory/support';
import {
  failure,
  freshDb,
  nextEvent,
  range,
  record,
  REPLICA_SET,
  STANDALONE,
  throughProxy,
  until,
} from '../support/harness';
import { openQueues } from '../support/scheduling';

describe.each(STORAGES)('on %s,', (_, start) => {
  async function setUp() {
    const world = await start({ queues: { pollIntervalMs: 600_000 } });
    await world.queues.bind('q', 't');
    const publish = async (payload: unknown, options = {}) => (await world.queues.publish('t', payload, options))[0]!;
    return { ...world, publish };
  }
  const replace = { key: 'k', onDuplicate: 'replace' };

  it('a handle says that its key was taken', async () => {
    const { publish } = await setUp();

    const handles = [
      ...(await Promise.all([publish(1, { key: 'k' }), publish(2, { key: 'k' })])),
      await publish(3, { key: 'k' }),
    ];

    expect(handles).toMatchObject([false, true, true].map((duplicate) => ({ id: handles[0]!.id, duplicate })));
  });

  it.each([undefined, 'g'])('replace gives a waiting job the last payload and time, in the group %s', async (group) => {
    const { queues, publish } = await setUp();
    queues.work('q', ({ payload }) => payload);
    const first = await publish('$old', { ...replace, group, delayMs: HOUR });

    await Promise.all(range(3).map((n) => publish(n, { ...replace, group, delayMs: 2 * HOUR })));
    expect(await queues.find({ key: 'k' })).toMatchObject([{ id: first.id, payload: 2 }]);
    expect(await publish({ text: '$new' }, { ...replace, group })).toMatchObject({ id: first.id, duplicate: true });

    expect(await first.result()).toEqual({ text: '$new' });
  });

  it('replace makes a new job when the earlier one has started, waits for a retry or has ended', async () => {
    const { queues, publish } = await setUp();
    const go = deferred();
    queues.work('q', ({ payload }) => (payload === 'fails' ? Promise.reject(new Error('No.')) : go.promise), {
      backoff: () => HOUR,
      concurrency: 2,
    });
    await (await publish('runs', replace)).received();
    const failed = nextEvent(queues, 'failed');
    expect(await publish('fails', replace)).toMatchObject({ duplicate: false });
    await failed;
    go.resolve();
    await (await publish('ends', replace)).result();

    await Promise.all(['early', 'last'].map((payload) => publish(payload, { ...replace, delayMs: HOUR })));

    expect((await queues.find()).map(({ payload, key }) => [payload, key])).toEqual([
      ...['runs', 'fails', 'ends'].map((payload) => [payload, undefined]),
      ['last', 'k'],
    ]);
    await expect(publish(1, { onDuplicate: 'replace' })).rejects.toEqual(failure('INVALID_ARGUMENT', 'has no key'));
  });

  it('postpone costs no attempt, even with maxAttempts 1, unless the handler throws', async () => {
    const { queues, publish, now } = await setUp();
    const [failures, attempts] = [record(queues, 'failed'), [] as number[]];
    const later = now() + HOUR;
    queues.work(
      'q',
      (job) => {
        attempts.push(job.attempt);
        job.postpone(attempts.length < 3 ? now() : later);
        if (attempts.length === 4) throw new Error('No.');
      },
      { maxAttempts: 1 },
    );
    const handle = await publish(1);

    await until(async () => Number((await queues.find())[0]!.runAt) === later);
    expect([await queues.find(), failures]).toMatchObject([[{ state: 'waiting', attempts: 0 }], []]);
    await queues.reschedule({ id: handle.id }, { delayMs: 0 });

    await expect(handle.result()).rejects.toThrow('No.');
    expect(attempts).toEqual([1, 1, 1, 1]);
  });

  it('completed comes once the result is stored, and request takes a group and a priority', async () => {
    const { queues } = await setUp();
    const completed = nextEvent(queues, 'completed').then(async (event) => [event, await queues.find()]);
    queues.work('q', ({ attempt, group }) => (attempt === 1 ? Promise.reject(new Error('No.')) : group), {
      backoff: () => 0,
    });

    expect(await queues.request('t', 1, { group: 'g', priority: 3 })).toBe('g');

    const [event, [job]] = await completed;
    expect(event).toEqual({ id: job.id, queue: 'q', topic: 't', attempt: 2, result: 'g' });
    expect(job).toMatchObject({ state: 'done', priority: 3 });
  });

  it('a failure keeps its code and a bounded chain of causes', async () => {
    const { queues, publish } = await setUp();
    const refused = Object.assign(new Error('connect ECONNREFUSED'), { code: 'ECONNREFUSED' });
    const circular: any = Object.assign(new Error('Round.'), { code: 7 });
    circular.cause = circular;
    const errors = [
      new TypeError('fetch failed', { cause: new AggregateError([refused], 'All failed.') }),
      circular,
      range(50).reduce((cause) => new Error('x'.repeat(9000), { cause }), new Error()),
    ];
    queues.work('q', (job) => job.giveUp(errors[job.payload]));

    for (const n of range(3)) await (await publish(n)).result().catch(() => {});

    const [fetched, round, deep] = (await queues.find()).map(({ failures }) => failures![0]!);
    expect(fetched!.cause).toEqual({
      message: 'All failed.',
      cause: { message: refused.message, code: 'ECONNREFUSED' },
    });
    expect([round!.code, round!.cause]).toEqual([7, undefined]);
    expect(JSON.stringify(deep!.cause).match(/"x{500}"/g)).toHaveLength(5);
  });

  it('dead jobs come by the time of their death, apart from cancelled ones', async () => {
    const { queues, publish, pass } = await setUp();
    const late = await publish('late', { delayMs: HOUR });
    await publish('cancelled', { delayMs: HOUR, key: 'c' });
    await queues.cancel({ key: 'c' });
    queues.work('q', (job) => job.giveUp());
    for (const n of range(3)) await (await publish(n)).result().catch(() => {});
    await pass(5);
    await queues.reschedule({ id: late.id }, { delayMs: 0 });
    await late.result().catch(() => {});

    const filter = { state: 'dead', cancelled: false, lastEndedFirst: true, limit: 2 } as const;
    const first = await queues.find(filter);
    const second = await queues.find({ ...filter, endedBefore: first[1], limit: 9 });

    expect([...first, ...second].map(({ payload }) => payload)).toEqual(['late', 2, 1, 0]);
    expect(await queues.find({ cancelled: true })).toMatchObject([{ payload: 'cancelled' }]);
    expect(await queues.find({ state: 'dead', lastEndedFirst: true })).toHaveLength(5);
    expect((await queues.stats()).q).toMatchObject({ dead: 5, cancelled: 1, stalled: 0 });
  });
});

it('counts running jobs whose lease has run out as stalled', async () => {
  const db = freshDb();
  const queues = openQueues(db);
  await queues.bind('q', 't');
  await Promise.all(range(3).map((n) => queues.publish('t', n)));
  const jobs = db.collection('mubsub_jobs');
  for (const [n, due] of [0, Date.now() + HOUR].entries())
    await jobs.updateOne({ 'payload.message': n }, { $set: { state: 'running', lease: 'x', due: new Date(due) } });

  expect((await queues.stats()).q).toMatchObject({ waiting: 1, running: 2, stalled: 1 });
  expect((await queues.find()).map(({ stalled }) => stalled)).toEqual([true, undefined, undefined]);
});

it('runs the last payload of each key when processes replace and work at once [slow]', async () => {
  const db = freshDb(REPLICA_SET);
  const [a, b] = [openQueues(db), openQueues(db)];
  await a.bind('q', 't');
  const ran: unknown[] = [];
  b.work('q', ({ payload }) => void ran.push(payload));

  await Promise.all(
    [a, b].map(async (queues, side) => {
      for (const n of range(40)) await queues.publish('t', `${side} ${n}`, { key: 'k', onDuplicate: 'replace' });
    }),
  );
  await (await a.publish('t', 'last', { key: 'k', onDuplicate: 'replace' }))[0]!.result();

  expect([ran.at(-1), new Set(ran).size]).toEqual(['last', ran.length]);
});

it('a repeated insert does not replace the job that has taken its key meanwhile [slow]', async () => {
  const db = freshDb();
  const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
  const [slow, queues] = [openQueues(proxied), openQueues(db)];
  await slow.bind('q', 't');
  const replace = { key: 'k', onDuplicate: 'replace' } as const;
  const lost = proxy.loseReplyTo('the old payload');
  const first = slow.publish('t', 'the old payload', replace);
  await lost;
  proxy.cut({ refuse: true });
  const completed = nextEvent(queues, 'completed');
  queues.work('q', () => {});
  await completed;
  await queues.publish('t', 'new', { ...replace, delayMs: HOUR });

  proxy.restore();

  expect(await first).toMatchObject([{ duplicate: false }]);
  expect(await queues.find({ key: 'k' })).toMatchObject([{ payload: 'new' }]);
});

it('a replacement that the server refuses fails no other publish', async () => {
  const db = freshDb();
  const queues = openQueues(db);
  await queues.bind('q', '*', { pattern: true });
  await Promise.all(['a', 'b'].map((key) => queues.publish('t', 'old', { key })));
  await db.command({ collMod: 'mubsub_jobs', validator: { $or: [{ topic: 't' }, { replacedBy: null }] } });

  const outcomes = await Promise.allSettled([
    queues.publish('refused', 'new', { key: 'a', onDuplicate: 'replace' }),
    queues.publish('t', 'new', { key: 'b', onDuplicate: 'replace' }),
    queues.publish('t', 'plain'),
  ]);

  expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'fulfilled', 'fulfilled']);
  expect((await queues.find()).map(({ payload }) => payload)).toEqual(['old', 'new', 'plain']);
});

it('a job that is postponed into the past lets the others run', async () => {
  const { queues, clock, settle } = await memory();
  await queues.bind('q', 't');
  await Promise.all(['polls', 'other'].map((payload) => queues.publish('t', payload)));
  await clock.advance(1);
  const ran: string[] = [];

  queues.work('q', (job) => void (ran.push(job.payload) < 2 && job.postpone(new Date(0))));
  await settle();

  expect(ran).toEqual(['polls', 'other', 'polls']);
});

it('replaces within a transaction only if that commits', async () => {
  const { queues, transaction } = await memory();
  await queues.bind('q', 't');
  await queues.publish('t', 'old', { key: 'k' });

  await transaction(async (session) => {
    await queues.publish('t', 'new', { key: 'k', onDuplicate: 'replace', session });
    throw new Error('No.');
  }).catch(() => {});

  expect(await queues.find()).toMatchObject([{ payload: 'old' }]);
});
