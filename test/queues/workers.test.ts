import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from '../../src';
import { defaultBackoff } from '../../src/queues/options';
import {
  connect,
  failure,
  freshDb,
  nextEvent,
  open,
  range,
  record,
  STANDALONE,
  startChild,
  throughProxy,
  until,
  uriOf,
} from '../support/harness';
import { openQueues } from '../support/scheduling';

async function setUp(options = {}) {
  const db = freshDb();
  const queues = openQueues(db, options);
  await queues.bind('q', 't');
  const publish = async (payload?: unknown, more?: object) => (await queues.publish('t', payload, more))[0]!;
  const stored = async ({ id }: { id: string }) => (await queues.find({ id }))[0]!;
  return { db, queues, publish, stored, uri: uriOf(STANDALONE, db) };
}

/** A handler that stays in its first job until it is released. */
function blocking() {
  let release!: (result: unknown) => void;
  let onStart!: (job: Job) => void;
  const started = new Promise<Job>((resolve) => (onStart = resolve));
  const released = new Promise((resolve) => (release = resolve));
  return { started, release, handler: (job: Job) => (onStart(job), released) };
}

it('runs jobs one at a time, oldest due first, and none early', async () => {
  const { queues, publish } = await setUp();
  const at = Date.now() + 400;
  const handles = await Promise.all([
    publish('later', { at }),
    ...range(20).map((n) => publish(n)),
    publish('overdue', { at: new Date(0) }),
  ]);
  const order: unknown[] = [];
  queues.work('q', async ({ payload }) => {
    order.push(payload);
    await sleep(1);
    order.push(payload);
    return Date.now();
  });

  expect(await handles[0].result()).toBeGreaterThanOrEqual(at);
  await Promise.all(handles.map((handle) => handle.result()));
  expect(order.filter((payload) => payload !== 'later')).toEqual(
    ['overdue', ...range(20)].flatMap((each) => [each, each]),
  );
});

it('finds an unannounced job that is due before the point which a backlog has reached', async () => {
  const { db, queues, publish } = await setUp();
  const handles = await Promise.all(range(10).map((n) => publish(n, { at: new Date(1000 + n) })));
  const hidden = await publish('hidden', { delayMs: 86_400_000 });
  const order: unknown[] = [];
  queues.work('q', async ({ payload }) => {
    order.push(payload);
    if (payload !== 8) return;
    await db.collection<any>('mubsub_jobs').updateOne({ _id: hidden.id }, { $set: { due: new Date(1) } });
  });

  await Promise.all([...handles, hidden].map((handle) => handle.result()));
  expect(order).toHaveLength(11);
});

it('gives each job to one of several workers, up to their concurrency [slow]', async () => {
  const { db, publish } = await setUp();
  const ran: number[] = [];
  const peaks = range(3).map(() => {
    const load = { now: 0, peak: 0 };
    const handler = async ({ payload }: Job) => {
      load.peak = Math.max(load.peak, ++load.now);
      await sleep(20, ran.push(payload));
      load.now--;
    };
    openQueues(db).work('q', handler, { concurrency: 7 });
    return load;
  });
  await Promise.all(range(500).map(async (n) => (await publish(n)).result()));

  expect(ran.sort((a, b) => a - b)).toEqual(range(500));
  expect(peaks.map(({ peak }) => peak)).toEqual([7, 7, 7]);
});

it("picks the handler by topic, falls back on '*', and fails visibly without one", async () => {
  const { queues } = await setUp();
  await Promise.all([queues.bind('q', 'constructor'), queues.bind('strict', 'toString')]);
  queues.work('q', { t: () => 'own', '*': () => 'fallback' });
  queues.work('strict', { t: () => 'own' }, { maxAttempts: 1 });
  const error = nextEvent(queues, 'error');

  expect([await queues.request('t'), await queues.request('constructor')]).toEqual(['own', 'fallback']);
  await expect(queues.request('toString')).rejects.toThrow('no handler for the topic "toString"');
  expect(await error).toEqual(failure('INVALID_ARGUMENT', 'no handler'));
});

describe('a failing job', () => {
  it('is retried by backoff in its own queue alone, then is dead until retry()', async () => {
    const { queues, stored } = await setUp();
    await queues.bind('other', 't');
    const failures = record(queues, 'failed');
    const starts: number[] = [];
    let otherRuns = 0;
    queues.work('other', () => ++otherRuns);
    const handler = ({ attempt }: Job) =>
      starts.push(Date.now()) <= 3 ? Promise.reject(new Error(`try ${attempt}`)) : attempt;
    queues.work('q', handler, { maxAttempts: 3, backoff: (attempt) => attempt * 100 });
    const [other, handle] = await queues.publish('t');

    await expect(handle!.result()).rejects.toThrow('try 3');
    expect(starts[1]! - starts[0]!).toBeGreaterThanOrEqual(100);
    expect(starts[2]! - starts[1]!).toBeGreaterThanOrEqual(200);
    expect(await stored(handle!)).toMatchObject({ state: 'dead', attempts: 3, error: 'try 3' });
    expect(failures.map(({ attempt, dead }) => [attempt, dead])).toEqual([
      [1, false],
      [2, false],
      [3, true],
    ]);
    expect(await queues.retry({ topic: 't' })).toBe(1);
    expect([await handle!.result(), await other!.result(), otherRuns]).toEqual([1, 1, 1]);
  });

  it('is retried at the time that it asks for, whether it throws or returns', async () => {
    const { queues } = await setUp();
    const asked: number[] = [];
    const handler = ({ attempt, retryAt }: Job) => {
      if (attempt === 3) return Date.now();
      asked.push(Date.now() + 100);
      retryAt(asked.at(-1)!);
      if (attempt === 1) throw new Error('busy');
    };
    queues.work('q', handler, { backoff: () => 600_000 });

    expect(await queues.request('t')).toBeGreaterThanOrEqual(asked[1]!);
  });

  it('has about two days by default', () => {
    const hours = range(19, 1).reduce((sum, attempt) => sum + defaultBackoff(attempt), 0) / 3_600_000;

    expect(hours).toBeGreaterThan(40);
    expect(hours).toBeLessThan(55);
  });

  it('is done even if its result cannot be stored, so that nobody has its work done again', async () => {
    const { queues, publish, stored } = await setUp();
    const warnings = record(queues, 'warning');
    queues.work('q', () => new Response('sent'));
    const handles = [await publish(), await publish()];

    for (const handle of handles) await expect(handle.result()).rejects.toThrow(/is done, but .*result is a Response/);
    const job = await stored(handles[0]!);
    expect([job.state, job.attempts, 'result' in job]).toEqual(['done', 1, false]);
    expect(warnings).toMatchObject([{ message: expect.stringContaining('its result cannot be stored') }]);
  });

  it.each([
    [{ message: '', status: 503 }, '{"message":"","status":503}'],
    [new RangeError(), 'RangeError'],
    [{ message: '', id: 1n }, "{ message: '', id: 1n }"],
  ])('keeps what was thrown when that has no message (%#)', async (thrown, text) => {
    const { queues, publish } = await setUp();
    queues.work('q', () => Promise.reject(thrown as Error), { maxAttempts: 1 });

    await expect((await publish()).result()).rejects.toThrow(text);
  });

  it('has a warning if its handler expects a callback', async () => {
    const { queues } = await setUp();
    const warnings = record(queues, 'warning');

    queues.work('q', ({ payload }, extra = 1) => payload + extra);
    expect(warnings).toEqual([]);
    queues.work('q', { t: ((_: Job, done: () => void) => done()) as any });
    expect(warnings).toMatchObject([
      { message: expect.stringContaining('In place of calling done(), return a promise') },
    ]);
  });

  it('does not double its follow-ups, even when they have been done and removed', async () => {
    const { queues, publish } = await setUp();
    await queues.bind('children', 'child');
    const handler = async (job: Job) => {
      if (job.attempt === 3) await queues.remove({ queue: 'children', limit: 1 });
      for (const n of range(Math.min(job.attempt + 1, 3))) void job.followUp('child', `${job.attempt}.${n}`);
      if (job.attempt < 3) throw new Error('again');
    };
    queues.work('q', handler, { backoff: () => 0 });
    const parent = await publish(null, { tid: 'order' });
    await parent.result();

    const child = { parentId: parent.id, tid: 'order' };
    expect(await queues.find({ queue: 'children' })).toMatchObject([
      { ...child, payload: '1.1' },
      { ...child, payload: '2.2' },
    ]);
  });
});

describe('a lease', () => {
  it('is renewed for as long as the handler runs, also while its worker closes [slow]', async () => {
    const { db, queues, publish, stored } = await setUp({ leaseMs: 1500 });
    const { started, release, handler } = blocking();
    const worker = queues.work('q', handler);
    const handle = await publish();
    const job = await started;
    openQueues(db).work('q', () => 'stolen');
    const closing = worker.close({ timeoutMs: 600_000 });
    const { startedAt } = await stored(handle);
    await until(() => Date.now() > startedAt!.getTime() + 3000);
    release('mine');
    await closing;

    expect(await stored(handle)).toMatchObject({ state: 'done', result: 'mine', attempts: 1 });
    expect(job.signal.aborted).toBe(false);
  });

  it.each([
    [20, { state: 'done', result: 'second', attempts: 1 }],
    [1, { state: 'dead', attempts: 1 }],
  ])('is handed back when a closing worker runs out of time (maxAttempts %i)', async (maxAttempts, expected) => {
    const { db, queues, publish, stored } = await setUp({ leaseMs: 600_000 });
    const { started, release, handler } = blocking();
    const worker = queues.work('q', handler, { maxAttempts });
    const handle = await publish();
    const { signal } = await started;
    openQueues(db).work('q', () => 'second', { maxAttempts });
    await worker.close({ timeoutMs: 20 });
    release('first');
    await handle.result().catch(() => {});

    expect(signal.reason).toEqual(failure('CLOSED'));
    expect(await stored(handle)).toMatchObject(expected);
  });

  it.each(['removed', 'cut off'])('aborts the signal when its job is %s [slow]', async (cause) => {
    const { db, queues, publish } = await setUp();
    const { proxy, db: proxied } = await throughProxy(STANDALONE, db);
    const { started, release, handler } = blocking();
    openQueues(proxied, { leaseMs: 1000 })
      .on('error', () => {})
      .work('q', handler);
    const { id } = await publish();
    const aborted = once((await started).signal, 'abort');
    if (cause === 'removed') await queues.remove({ id });
    else proxy.hold();
    await aborted;
    proxy.restore();
    release(1);

    expect((await started).signal.reason.message).toContain('lease');
  });

  it('counts a crash as an attempt, and does not double the follow-up before it [slow]', async () => {
    const { queues, publish, uri } = await setUp();
    await queues.bind('children', 'child');
    const handle = await publish('follow up and crash');
    await startChild('worker', { uri, leaseMs: 1000 }).exited;
    queues.work('q', (job) => job.followUp('child', job.attempt).then(() => job.attempt));

    expect(await handle.result()).toBe(2);
    expect(await queues.find({ queue: 'children' })).toMatchObject([{ payload: 1 }]);
  });

  it('makes a job dead that kills its process every time [slow]', async () => {
    const { queues, publish, stored, uri } = await setUp();
    const handle = await publish('crash');
    for (let crashes = 0; crashes < 2; crashes++)
      await startChild('worker', { uri, leaseMs: 1000, maxAttempts: 2 }).exited;
    queues.work('q', () => 'ran again', { maxAttempts: 2 });

    await expect(handle.result()).rejects.toThrow('worker died');
    expect(await stored(handle)).toMatchObject({ state: 'dead', attempts: 2 });
  });

  it.each(['freeze', 'freeze and return'])(
    'keeps a worker that stalled from storing its result (%s) [slow]',
    async (payload) => {
      const { queues, publish, stored, uri } = await setUp();
      const handle = await publish(payload);
      const child = startChild('worker', { uri, leaseMs: 1000 });
      await child.next();
      const { started, release, handler } = blocking();
      queues.work('q', handler);
      await started;
      child.process.kill('SIGCONT');
      if (payload === 'freeze') expect(await child.next()).toBe('aborted');
      child.send('close');
      await child.exited;

      expect(await stored(handle)).toMatchObject({ state: 'running', attempts: 2 });
      release('from the second');
      expect(await handle.result()).toBe('from the second');
    },
  );
});

it('claims by a few index keys, however many jobs are finished or in the future [slow]', async () => {
  const { db, queues, publish } = await setUp();
  await Promise.all(range(10_000).map((n) => publish(n, { delayMs: n % 2 ? 600_000 : 0 })));
  const worker = queues.work('q', () => {}, { concurrency: 500 });
  await until(async () => (await queues.stats()).q!.done === 5000);
  await worker.close();
  const before = await db.collection('mubsub_jobs').find().toArray();
  const watched = connect(STANDALONE, db.databaseName, { monitorCommands: true });
  const commands = record(watched.client, 'commandStarted');
  openQueues(watched).work('q', () => {}, { concurrency: 500 });
  const { command } = await until(() => commands.find((each) => each.command.find === 'mubsub_jobs'));

  const { find, filter, sort, projection, hint, limit } = command;
  const { executionStats } = await db.command({ explain: { find, filter, sort, projection, hint, limit } });
  expect(executionStats.totalKeysExamined).toBeLessThanOrEqual(10);
  // Starting a worker changes no job.
  expect(JSON.stringify(await db.collection('mubsub_jobs').find().toArray())).toBe(JSON.stringify(before));
});

it('leaves a job that its own instance has addressed to another', async () => {
  const db = freshDb();
  const [here, there] = ['here', 'there'].map((name) => openQueues(db, { pubsub: open(db, { name }) }));
  await here!.bind('q', 't');
  here!.work('q', () => 'here');
  await here!.request('t');

  const [addressed] = await here!.publish('t', null, { to: 'there' });
  await here!.request('t');
  there!.work('q', () => 'there');

  expect(await addressed!.result()).toBe('there');
});
