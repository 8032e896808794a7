import { setTimeout as sleep } from 'node:timers/promises';
import { Scheduler, WorkQueues } from '../../src';
import { block } from '../support/block';
import { failure, next, range, record } from '../support/harness';
import { payloadsOf } from '../support/scheduling';
import { DAY, HOUR, memory, MINUTE, onMongodb, START } from './support';

const never = () => new Promise(() => {});

async function withQueue(options?: Parameters<typeof memory>[0]) {
  const events = await memory(options);
  await events.queues.bind('q', 'job');
  return { ...events, elapsed: () => +events.clock.now() - START };
}

describe('advance', () => {
  it('fires at the very millisecond, and not one before', async () => {
    const { scheduler, clock, published } = await memory();
    await scheduler.schedule({ topic: 't', delayMs: 3 * DAY });

    await clock.advance(3 * DAY - 1);
    expect(published()).toEqual([]);
    await clock.advance(1);

    expect(published()).toMatchObject([{ topic: 't', publishedAt: new Date(START + 3 * DAY) }]);
  });

  it('takes schedules, delayed jobs and retries in order, and stands still for each handler', async () => {
    const { pubsub, scheduler, queues, clock, elapsed } = await withQueue();
    const log: unknown[] = [];
    const note = async (what: string) => log.push(await sleep(5).then(() => [what, elapsed() / HOUR]));
    await pubsub.subscribe('t', () => note('schedule'));
    const handler = async ({ attempt }: any) => {
      await note(`attempt ${attempt}`);
      if (attempt === 1) throw new Error('again');
    };
    queues.work('q', handler, { backoff: () => 2 * HOUR });
    await scheduler.schedule({ topic: 't', cron: '0 */2 * * *' });
    await queues.publish('job', null, { delayMs: HOUR });

    await clock.advanceTo('2027-01-01T04:30:00Z');

    expect(log.join(' ')).toBe('attempt 1,1 schedule,2 attempt 2,3 schedule,4');
    expect(elapsed()).toBe(4.5 * HOUR);
  });

  it('runs a year of a daily schedule through its changes of offset, also on instances made later', async () => {
    const { pubsub, scheduler, clock, published } = await memory();
    await scheduler.close();
    const own = new Scheduler({ pubsub });
    new WorkQueues({ pubsub }).work('idle', () => {});
    await own.start();
    await own.schedule({ topic: 't', cron: '0 9 * * *', timezone: 'Europe/Berlin' });

    await clock.advance(365 * DAY);

    const hours = published().map(({ publishedAt }) => publishedAt.getUTCHours());
    expect([hours.length, hours.filter((hour) => hour === 7).length]).toEqual([365, 217]);
  });

  it('runs new work while other work is about to fall due', async () => {
    const { queues, clock, settle } = await withQueue();
    const ran: string[] = [];
    queues.work('q', ({ payload }) => void ran.push(payload));
    await queues.publish('job', 'later', { delayMs: 100 });
    await clock.advance(99);

    await queues.publish('job', 'now');
    await settle();

    expect(ran).toEqual(['now']);
  });

  it('times out a handler that hangs, past its lease, with no other worker taking the job', async () => {
    const { queues, clock } = await withQueue({ patienceMs: 90 });
    const [handler, warnings] = [jest.fn(never), record(queues, 'warning')];
    for (let n = 0; n < 2; n++) queues.work('q', handler, { timeoutMs: 5 * MINUTE, maxAttempts: 1 });
    await queues.publish('job');

    await clock.advance(5 * MINUTE - 1);
    expect(await queues.find()).toMatchObject([{ state: 'running' }]);
    await clock.advance(MINUTE);

    expect(await queues.find()).toMatchObject([{ state: 'dead', error: expect.stringContaining('took longer') }]);
    expect([handler.mock.calls.length, warnings.length]).toEqual([1, 1]);
  });

  it('moves on for a handler that waits for a later job', async () => {
    const { queues, clock, elapsed } = await withQueue({ patienceMs: 300 });
    await queues.bind('inner', 'inner');
    queues.work('inner', elapsed);
    queues.work('q', async () => (await queues.publish('inner', null, { delayMs: HOUR }))[0]!.result());
    const [job] = await queues.publish('job');

    await clock.advance(DAY / 2);

    expect(await job!.result()).toBe(HOUR);
  });

  it('times out a request, and expires done jobs with their keys', async () => {
    const { queues, clock } = await withQueue();
    const request = queues.request('job').catch((error: unknown) => error);
    await clock.advance(30_000);
    expect(await request).toEqual(failure('TIMEOUT', '30000 ms'));
    queues.work('q', () => {});
    await queues.publish('job', 1, { key: 'k' });

    await clock.advance(DAY);
    expect(await queues.find()).toHaveLength(2);
    await clock.advance(1);
    await queues.publish('job', 2, { key: 'k' });

    expect(payloadsOf(await queues.find())).toEqual([2]);
  });

  it('claims no job ahead, though every handler takes no time by this clock', async () => {
    const { queues, clock } = await withQueue();
    const running = new Set<number>();
    await Promise.all(range(150).map(() => queues.publish('job')));
    let started = 0;
    queues.work('q', async () => {
      if (++started > 120) running.add((await queues.find({ state: 'running' })).length);
    });

    await clock.advance(0);

    expect(started).toBe(150);
    // The last job's end may not be stored yet.
    expect(Math.max(...running)).toBeLessThanOrEqual(2);
  });

  it('lets calls that overlap take turns', async () => {
    const { clock } = await memory();

    await Promise.all([clock.advance(HOUR), clock.advance(HOUR)]);

    expect(clock.now()).toEqual(new Date(START + 2 * HOUR));
  });

  it('refuses to go back, to take nonsense, to move a real clock, and to go on after the close', async () => {
    const { clock, close } = await memory();

    await expect(clock.advanceTo(START - 1)).rejects.toEqual(failure('INVALID_ARGUMENT', 'only moves forward'));
    for (const ms of [-1, NaN, Infinity, '5'])
      await expect(clock.advance(ms as number)).rejects.toEqual(failure('INVALID_ARGUMENT', /^ms is/));
    await expect((await memory({ now: undefined })).clock.advance(1)).rejects.toEqual(
      failure('UNSUPPORTED', 'Pass now'),
    );
    await close();
    await expect(clock.advance(1)).rejects.toEqual(failure('CLOSED'));
  });
});

describe('an advance that cannot end', () => {
  const endless = (cause: string) => failure('TIMEOUT', new RegExp(`^advance cannot end: .*${cause}`));
  const impatient = () => withQueue({ patienceMs: 100 });

  it('names a handler that hangs, and leaves the clock there', async () => {
    const { queues, clock, elapsed } = await impatient();
    queues.work('q', never);
    const [job] = await queues.publish('job', null, { delayMs: HOUR });
    job!.result().catch(() => {});

    await expect(clock.advance(DAY)).rejects.toEqual(endless(`queue "q" for the topic "job", on job ${job!.id}`));
    expect(elapsed()).toBe(HOUR);
  });

  it('names a subscriber that hangs', async () => {
    const { pubsub, clock } = await impatient();
    await pubsub.subscribe('t', never);
    await pubsub.publish('t', 1);

    await expect(clock.advance(1)).rejects.toEqual(endless('subscriber of the topic "t" has not returned'));
  });

  it.each([
    ['queues itself', ({ followUp }: any) => followUp('job'), 'no time between'],
    ['queues itself twice', ({ followUp }: any) => Promise.all([followUp('job'), followUp('job')]), 'no time between'],
    ['postpones itself into the past', ({ postpone }: any) => postpone(new Date(0)), 'no time between'],
    ['is retried at once for ever', () => Promise.reject(new Error('again')), 'no time between'],
    ['queues itself each millisecond', ({ followUp }: any) => followUp('job', 0, { delayMs: 1 }), 'would take about'],
  ])('names a job that %s [slow]', async (_, handler, how) => {
    const { queues, clock } = await impatient();
    queues.work('q', async (job) => void (await handler(job)), { maxAttempts: Infinity, backoff: () => 0 });
    await queues.publish('job');

    await expect(clock.advance(DAY)).rejects.toEqual(endless(`queue "q" for the topic "job" runs again.*${how}`));
  });

  it('names messages that a loop keeps publishing', async () => {
    const { pubsub, clock } = await impatient();
    const echo = async (all: AsyncIterable<number>) => {
      for await (const n of all) await pubsub.publish('t', n + 1);
    };
    echo(pubsub.asyncIterator('t')).catch(() => {});
    await pubsub.publish('t', 0);

    await expect(clock.advance(1)).rejects.toEqual(endless('messages of the topic "t" keep coming'));
  });

  it('names a schedule that fires too often for so long a way [slow]', async () => {
    const { scheduler, clock } = await impatient();
    await scheduler.schedule({ topic: 'tick', everyMs: 1000 });

    await expect(clock.advance(365 * DAY)).rejects.toEqual(endless('topic "tick" keep coming.*would take about'));
  });

  it('names a loop that keeps reading', async () => {
    const { scheduler, clock } = await impatient();
    const poll = async () => {
      for (;;) await scheduler.count();
    };
    poll().catch(() => {});

    await expect(clock.advance(1)).rejects.toEqual(endless('without a pause'));
  });

  it('is not one whose process stalls for longer than its patience', async () => {
    const { queues, clock } = await impatient();
    queues.work('q', () =>
      sleep(1)
        .then(() => block(150))
        .then(() => sleep(1)),
    );
    await queues.publish('job', null, { delayMs: 1 });

    await clock.advance(1);

    expect(await queues.find({ state: 'done' })).toHaveLength(1);
  });

  it('is not one that works off a long backlog [slow]', async () => {
    const { pubsub, queues, clock, published } = await withQueue({ patienceMs: 1000 });
    await Promise.all(range(300).map((n) => queues.publish('job', n)));
    queues.work('q', ({ payload }) => sleep(5).then(() => pubsub.publish('t', payload)), { concurrency: 1 });

    await clock.advance(1);

    expect(payloadsOf(published())).toEqual(range(300));
  });
});

describe.each([START, undefined])('settle, with now: %s,', (now) => {
  it('waits for a chain of schedules, jobs and subscribers', async () => {
    const { pubsub, scheduler, queues, settle } = await withQueue({ now });
    const received: unknown[] = [];
    await pubsub.subscribe('t', (payload) => sleep(20).then(() => received.push(payload)));
    queues.work('q', ({ payload }) => sleep(20).then(() => void pubsub.publish('t', payload)));

    void scheduler.schedule({ topic: 'job', payload: 1, deliverTo: 'queues', priority: 1, group: 'g' });
    await settle();

    expect(received).toEqual([1]);
  });

  it('waits for a burst that is delivered over many turns', async () => {
    const { pubsub, settle } = await memory({ now });
    let received = 0;
    await Promise.all(range(100).map(() => pubsub.subscribe('t', () => void received++)));

    for (const n of range(2000)) void pubsub.publish('t', n);
    await settle();

    expect(received).toBe(200_000);
  });

  it("calls a handler's thenable once", async () => {
    const { queues, settle } = await withQueue({ now });
    const then = jest.fn((resolve) => resolve(1));
    queues.work('q', () => ({ then }));

    await queues.publish('job');
    await settle();

    expect(then).toHaveBeenCalledTimes(1);
  });
});

describe('two instances', () => {
  it('share no messages, keys, cursors, jobs or time', async () => {
    const [a, b] = [await withQueue(), await withQueue()];
    for (const { scheduler } of [a, b]) await scheduler.schedule({ key: 'k', topic: 't', delayMs: HOUR });
    await a.queues.publish('job');

    await a.clock.advance(DAY);
    await b.settle();

    expect([a.published().length, b.published().length, b.elapsed()]).toEqual([1, 0, 0]);
    expect([await b.queues.find(), await b.scheduler.count()]).toEqual([[], 1]);
    const foreign = b.pubsub.asyncIterator('t', { after: a.published()[0]!.cursor });
    await expect(foreign.next()).rejects.toEqual(failure('INVALID_ARGUMENT', 'another channel'));
    await a.close();
    await b.clock.advance(HOUR);
    expect(b.published()).toHaveLength(1);
  });

  it('leave real time to a real instance, even inside their handlers', async () => {
    const real = await onMongodb();
    const messages = real.pubsub.messages('t');
    const { queues, clock } = await withQueue({ now: '2100-01-01T00:00:00Z', patienceMs: 100_000 });
    await real.scheduler.schedule({ topic: 't', payload: 'tomorrow', delayMs: DAY });
    queues.work('q', () => real.scheduler.schedule({ topic: 't', payload: 'soon', delayMs: 50 }));
    await queues.publish('job', null, { delayMs: 2 * DAY });

    await clock.advance(2 * DAY);

    const { payload, publishedAt } = await next(messages);
    expect([payload, +publishedAt < Date.now() + HOUR]).toEqual(['soon', true]);
  });
});
