import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Job } from '../../../src';
import { block } from '../../support/block';
import { failure, nextEvent, range, record, STANDALONE, throughProxy, until } from '../../support/harness';
import { openQueues } from '../../support/scheduling';
import { holding, setUp, startWorkers } from './support';

describe('timeoutMs', () => {
  it('aborts the signal, discards the late result, and retries only when the handler has stopped', async () => {
    const { queues, publish, stored } = await setUp();
    const [failures, warnings] = [record(queues, 'failed'), record(queues, 'warning')];
    const order: unknown[] = [];
    const handler = async ({ attempt, signal }: Job) => {
      order.push(attempt);
      if (attempt === 2) return 'in time';
      await once(signal, 'abort');
      order.push(await sleep(100, signal.reason.code));
      return 'late';
    };
    queues.work('q', handler, { timeoutMs: 300, concurrency: 2, backoff: () => 0 });
    const handle = await publish();

    expect([await handle.result(), order, warnings]).toEqual(['in time', [1, 'TIMEOUT', 2], []]);
    expect(failures).toMatchObject([{ attempt: 1, dead: false, error: failure('TIMEOUT', 'longer than 300 ms') }]);
    expect((await stored(handle)).failures).toMatchObject([
      { attempt: 1, message: expect.stringContaining('timeoutMs') },
    ]);
  });

  it('frees the slot of a handler that ignores its signal, and warns [slow]', async () => {
    const { queues, publish } = await setUp();
    const warned = nextEvent(queues, 'warning');
    queues.work('q', holding().handler, { timeoutMs: 200, maxAttempts: 1 });
    const [stuck, next] = await Promise.all([publish('hold'), publish('next')]);

    await expect(stuck.result()).rejects.toThrow('longer than 200 ms');
    await next.result();
    expect((await warned).message).toContain('has not stopped after its timeout');
  });

  it('fails a handler that has blocked past it', async () => {
    const { queues, publish } = await setUp();
    queues.work('q', () => block(60), {
      timeoutMs: 20,
      maxAttempts: 1,
    });

    await expect((await publish()).result()).rejects.toThrow('longer than 20 ms');
  });

  it('is refused if it is 0', async () => {
    const { queues } = await setUp();

    expect(() => queues.work('q', () => {}, { timeoutMs: 0 })).toThrow(failure('INVALID_ARGUMENT', 'timeoutMs is 0'));
  });
});

describe('giveUp', () => {
  it.each<[string, (job: Job) => unknown]>([
    ['returns', () => 'a result'],
    ['throws', () => Promise.reject(new Error('something else'))],
    ['asks for a retry', (job) => job.retryAt(new Date())],
  ])('makes the job dead though its handler %s', async (_, then) => {
    const { queues, publish, stored } = await setUp();
    const failed = nextEvent(queues, 'failed');
    queues.work('q', (job) => (job.giveUp('No such customer.'), then(job)));
    const handle = await publish();

    await expect(handle.result()).rejects.toThrow('No such customer.');
    expect([await stored(handle), await failed]).toMatchObject([{ state: 'dead', attempts: 1 }, { dead: true }]);
  });
});

describe('cancel', () => {
  it('keeps waiting jobs from starting, and retry passes over them unless it names one', async () => {
    const { queues, publish, stored } = await setUp();
    const { handler, payloads } = holding();
    const handles = await Promise.all(range(4).map((n) => publish(n, { tid: 'x', group: n < 2 ? 'g' : undefined })));
    const kept = await publish('kept', { group: 'g' });

    expect([await queues.cancel({ tid: 'x' }), await queues.cancel({ tid: 'x' })]).toEqual([4, 0]);
    expect(await queues.retry({ queue: 'q' })).toBe(0);
    queues.work('q', handler);
    await kept.result();
    await expect(handles[0]!.result()).rejects.toThrow('cancelled');
    expect(await stored(handles[3]!)).toMatchObject({ state: 'dead', cancelled: true, attempts: 0 });

    expect([await queues.retry({ id: handles[3]!.id }), await handles[3]!.result()]).toEqual([1, null]);
    expect([payloads(), (await stored(handles[3]!)).cancelled]).toEqual([['kept', 3], undefined]);
    expect(await queues.cancel({ id: kept.id })).toBe(0);
  });

  it.each([
    ['group', 'cancel', { group: 'g' }, {}],
    ['share', 'cancel', {}, { concurrency: 1 }],
    ['group', 'remove', { group: 'g' }, {}],
    ['share', 'remove', {}, { concurrency: 1 }],
  ] as const)(
    'aborts a job in another process, which keeps its %s until it has stopped, as does %s [slow]',
    async (_, method, options, limits) => {
      const { db, queues, publish, stored } = await setUp();
      await queues.configure('q', limits);
      const { children, events } = await startWorkers(db, 2, { leaseMs: 600_000, work: { concurrency: 4 } });
      const [running, next] = await Promise.all([
        publish({ n: 0, hangOn: 1, ms: 300 }, options),
        publish({ n: 1 }, options),
      ]);
      await Promise.race(children.map((child) => child.next()));

      expect(await queues[method]({ id: running.id })).toBe(1);
      if (method === 'remove') expect(await queues.find()).toMatchObject([{ id: next.id }]);

      await next.result();
      expect(events().map(({ event, n }) => `${event} ${n}`)).toEqual(['start 0', 'stop 0', 'start 1', 'stop 1']);
      if (method === 'remove') expect(await db.collection('mubsub_jobs').countDocuments()).toBe(1);
      else expect(await stored(running)).toMatchObject({ state: 'dead', cancelled: true, attempts: 1 });
    },
  );

  it('lets a job that is retried at once start only when its handler has stopped', async () => {
    const { queues, publish } = await setUp();
    const order: string[] = [];
    const handler = async ({ signal }: Job) => {
      if (order.push('start') === 1) await once(signal, 'abort').then(() => sleep(200));
      order.push('stop');
    };
    queues.work('q', handler, { concurrency: 2 });
    const handle = await publish(0, { group: 'g' });
    await until(() => order.length);

    await queues.cancel({ id: handle.id });
    await queues.retry({ id: handle.id });

    await handle.result();
    expect(order).toEqual(['start', 'stop', 'start', 'stop']);
  });

  it('frees the group of a job whose process is gone, when its lease would have run out [slow]', async () => {
    const { db, queues, publish } = await setUp({ leaseMs: 200 });
    const { children } = await startWorkers(db, 1, { leaseMs: 1000 });
    const [running, next] = await Promise.all([{ hangOn: 1 }, 'next'].map((job) => publish(job, { group: 'g' })));
    await children[0]!.next();
    await children[0]!.kill();
    const { handler, payloads } = holding();

    await queues.cancel({ id: running!.id });
    queues.work('q', handler);

    await next!.result();
    expect(payloads()).toEqual(['next']);
  });

  it('does not start a job that was cancelled while its worker was waiting to start it', async () => {
    const { db, publish } = await setUp();
    const { proxy, db: far } = await throughProxy(STANDALONE, db, { monitorCommands: true });
    const queues = openQueues(far);
    const { handler, payloads } = holding();
    queues.work('q', handler);
    await queues.request('t', 'first');
    // By the time that the claim is answered, the worker has to read the queue's settings again.
    await sleep(300);
    const readingSettings = proxy.delayRequest('queue q');
    const handle = await publish('cancelled');
    const sendOn = await readingSettings;

    await queues.cancel({ id: handle.id });
    await sendOn();

    await queues.request('t', 'last');
    expect(payloads()).toEqual(['first', 'last']);
  });

  it('ends each job that it counts as cancelled, however it races with the worker', async () => {
    const { queues, publish } = await setUp({ leaseMs: 600_000 });
    const warnings = record(queues, 'warning');
    queues.work('q', ({ payload }) => (payload % 2 ? sleep(payload % 5) : undefined), { concurrency: 5 });
    const counts = [];
    for (const n of range(60)) {
      const { id } = await publish(n, { group: 'g' });
      if (n % 3) await sleep(n % 7);
      counts.push(await queues.cancel({ id }));
    }

    await (await publish(0, { group: 'g' })).result();
    expect((await queues.find({ limit: 60 })).map(({ state }) => state)).toEqual(
      counts.map((count) => (count ? 'dead' : 'done')),
    );
    expect(warnings).toEqual([]);
  });

  it.each([
    [{}, 'The filter is empty, and would cancel every job'],
    [{ limit: 5 }, 'The filter is empty'],
    [{ id: undefined }, "The filter's id is undefined"],
    [{ state: 'done' }, 'A job that is done cannot be cancelled'],
  ])('refuses the filter %j', async (filter, message) => {
    const { queues } = await setUp();

    await expect(queues.cancel(filter as any)).rejects.toEqual(failure('INVALID_ARGUMENT', message));
  });
});
