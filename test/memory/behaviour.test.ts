// One suite for both storages. What only a server can do is tested elsewhere.
import { Binary, Decimal128, Long, ObjectId } from 'mongodb';
import { Scheduler } from '../../src';
import { failure, next, nextEvent, range, record, take, takeUntilLast, until } from '../support/harness';
import { payloadsOf, timesOf } from '../support/scheduling';
import { DAY, STORAGES } from './support';

describe.each(STORAGES)('on %s', (_, create) => {
  describe('messages', () => {
    it('arrive in the order of the calls, at topics and at patterns', async () => {
      const { pubsub } = await create();
      const [one, all] = [pubsub.asyncIterator('t.1'), pubsub.asyncIterator('t.*', { pattern: true })];

      await Promise.all(range(2500).map((n) => pubsub.publish(`t.${n % 2}`, n)));

      expect(await take(all, 2500)).toEqual(range(2500));
      expect(await take(one, 1250)).toEqual(range(1250).map((n) => 2 * n + 1));
    });

    it('are stored once for each key, and reach only the instance that they name', async () => {
      const { pubsub } = await create({ pubsub: { name: 'here' } });
      const received = pubsub.asyncIterator('t');

      await pubsub.publish('t', 1, { key: 'a' });
      await Promise.all(['a', 'b', 'b'].map((key, n) => pubsub.publish('t', n + 2, { key })));
      await Promise.all(['there', 'h*'].map((to) => pubsub.publish('t', to, { to })));
      await pubsub.publish('t', 'last');

      expect(await takeUntilLast(received)).toEqual([1, 3, 'h*']);
    });

    it('carry copies of their payloads by the same rules, as schedules, jobs and results do', async () => {
      const { pubsub, scheduler, queues } = await create();
      const payload = {
        ...{ date: new Date(5), id: new ObjectId(), bytes: Buffer.from('ab'), big: 2n ** 60n, pattern: /a+/gi },
        ...{ decimal: new Decimal128('1.10'), binary: new Binary(Buffer.from('c'), 128), long: Long.MAX_VALUE },
        ...{ numbers: [NaN, -0, 2 ** 40], constructor: { $set: '$x', 'a.b': '$$NOW' }, toString: null },
      };
      const received = pubsub.asyncIterator('t');
      await queues.bind('q', 'job');
      queues.work('q', (job) => job.payload);

      await pubsub.publish('t', payload);
      await scheduler.schedule({ topic: 't', payload });

      const copies = [...(await take(received, 2)), await queues.request('job', payload)];
      for (const copy of copies) expect({ ...copy }).toEqual(payload);
      expect(copies).not.toContain(payload);
      await expect(pubsub.publish('t', { call() {} })).rejects.toEqual(failure('INVALID_ARGUMENT'));
    });

    it('are replayed after a cursor, a position or the earliest, and then go on live', async () => {
      const { pubsub } = await create();
      const live = pubsub.messages('t');
      await Promise.all([1, 2].map((n) => pubsub.publish('t', n)));
      const position = await pubsub.position();
      await pubsub.publish('t', 3);

      const starts = ['earliest', (await next(live)).cursor, position];
      const replays = starts.map((after) => pubsub.asyncIterator('t', { after }));
      await pubsub.publish('t', 'last');

      expect(await Promise.all(replays.map(takeUntilLast))).toEqual([[1, 2, 3], [2, 3], [3]]);
    });

    it.each([{ max: 8 }, { size: 4096 }])('are overwritten in a channel of %j, and cursors expire', async (limit) => {
      const { pubsub } = await create({ pubsub: { channelOptions: limit } });
      const position = await pubsub.position();
      for (const n of range(20)) await pubsub.publish('t', [n, 'x'.repeat(400)]);

      await expect(pubsub.asyncIterator('t', { after: position }).next()).rejects.toEqual(failure('CURSOR_EXPIRED'));
      const [oldest] = await next<any>(pubsub.asyncIterator('t', { after: 'earliest' }));
      expect([12, 13]).toContain(oldest);
    });

    it('report a gap after a reset, and go on with their keys free', async () => {
      const { pubsub } = await create();
      const [strict, lenient] = [pubsub.asyncIterator('t'), pubsub.asyncIterator('t', { onGap: 'continue' })];
      await pubsub.publish('t', 1, { key: 'k' });
      await Promise.all([next(strict), next(lenient)]);
      const gap = nextEvent(pubsub, 'gap');

      await pubsub.reset({ force: true });

      expect(await gap).toEqual(failure('MESSAGES_LOST'));
      await expect(strict.next()).rejects.toEqual(failure('MESSAGES_LOST'));
      for (const n of [2, 3]) await pubsub.publish('t', n, { key: 'k' });
      await pubsub.publish('t', 'last');
      expect(await takeUntilLast(lenient)).toEqual([2]);
    });
  });

  describe('schedules', () => {
    it('fire in the order of their times, never early, and are then gone', async () => {
      const { pubsub, scheduler, now, pass } = await create();
      const messages = pubsub.messages('t');
      const at = now() + 100;
      await scheduler.pauseAll();
      await scheduler.scheduleMany([40, 0, 20].map((ms) => ({ topic: 't', payload: ms, at: at + ms })));
      await scheduler.resumeAll();

      await pass(140);

      const fired = await take(messages, 3);
      expect(payloadsOf(fired)).toEqual([0, 20, 40]);
      for (const { publishedAt, payload } of fired) expect(+publishedAt).toBeGreaterThanOrEqual(at + payload);
      await until(async () => (await scheduler.count()) === 0);
    });

    it('are replaced, paused, triggered and cancelled by their keys', async () => {
      const { pubsub, scheduler } = await create();
      const received = pubsub.asyncIterator('t');
      const first = await scheduler.schedule({ key: 'k', topic: 't', payload: 1, everyMs: DAY });
      await scheduler.pause('k');

      const second = await scheduler.schedule({ key: 'k', topic: 't', payload: 2, everyMs: DAY });
      await scheduler.trigger('k');

      expect(second).toEqual({ ...first, payload: 2, status: 'paused' });
      expect(await next(received)).toBe(2);
      expect([await scheduler.cancel('k'), await scheduler.cancel('k')]).toEqual([true, false]);
    });

    it.each([
      ['all', [0, 1, 2]],
      ['once', [0]],
      ['skip', []],
    ] as const)("make up for missed runs by misfire: '%s'", async (misfire, runs) => {
      const { pubsub, scheduler, now, pass } = await create();
      await scheduler.close();
      const late = new Scheduler({ pubsub, misfireThresholdMs: 50 });
      const messages = pubsub.messages('t');
      const startAt = now() + 2000;
      await late.schedule({ topic: 't', everyMs: 100, startAt, endAt: startAt + 200, misfire });
      await pass(startAt + 400 - now());
      const misfired = nextEvent(late, 'misfired');

      await late.start();

      expect(await misfired).toMatchObject({ misfire, scheduledFor: new Date(startAt) });
      await pubsub.publish('t', 'last');
      expect(timesOf(await takeUntilLast(messages))).toEqual(runs.map((n) => startAt + 100 * n));
    });

    it.each([
      ['skip', ['waiting']],
      ['queue', ['waiting']],
      ['replace', ['dead', 'dead', 'waiting']],
      ['allow', ['waiting', 'waiting', 'waiting']],
    ] as const)("make jobs by overlap: '%s'", async (overlap, states) => {
      const { scheduler, queues } = await create();
      await queues.bind('q', 'job');
      await scheduler.schedule({ key: 'k', topic: 'job', everyMs: DAY, deliverTo: 'queues', overlap });

      for (let n = 0; n < 3; n++) await scheduler.trigger('k');

      expect((await queues.find()).map(({ state }) => state)).toEqual(states);
    });
  });

  describe('jobs', () => {
    it('are made once for each key in each bound queue', async () => {
      const { queues } = await create();
      await Promise.all([queues.bind('a', 'job.x'), queues.bind('b', 'job.*', { pattern: true })]);

      const ids = async () => (await queues.publish('job.x', 1, { key: 'k' })).map(({ id }) => id);

      expect(await ids()).toEqual(await ids());
      expect((await queues.find()).map(({ queue }) => queue)).toEqual(['a', 'b']);
    });

    it('are retried after their back-off, die, and can be revived', async () => {
      const { queues, pass } = await create();
      const failed = record(queues, 'failed');
      let isMended = false;
      await queues.bind('q', 'job');
      const handler = () => (isMended ? 'done' : Promise.reject(new Error('no')));
      queues.work('q', handler, { maxAttempts: 3, backoff: () => 30 });
      const [job] = await queues.publish('job');

      await pass(60);

      await until(() => failed.length === 3);
      const [dead] = await queues.find({ state: 'dead' });
      expect(dead!.failures!.map(({ attempt }) => attempt)).toEqual([1, 2, 3]);
      expect(+dead!.failures![2]!.at - +dead!.failures![0]!.at).toBeGreaterThanOrEqual(55);
      isMended = true;
      expect(await queues.retry()).toBe(1);
      expect(await job!.result()).toBe('done');
    });

    it('of one group run one at a time and in order, through a retry', async () => {
      const { queues } = await create();
      const log: Record<string, string[]> = { a: [], b: [] };
      await queues.bind('q', 'job');
      const jobs = await Promise.all(range(6).map((n) => queues.publish('job', n, { group: n % 2 ? 'b' : 'a' })));

      const handler = async ({ group, payload, attempt }: any) => {
        log[group]!.push(`${payload}`);
        await queues.bindings();
        log[group]!.push('.');
        if (payload === 2 && attempt === 1) throw new Error('again');
      };
      queues.work('q', handler, { concurrency: 5, backoff: () => 0 });
      await Promise.all(jobs.map(([job]) => job!.result()));

      expect([log.a!.join(''), log.b!.join('')]).toEqual(['0.2.2.4.', '1.3.5.']);
    });

    it('start by priority, and not while their queue is paused', async () => {
      const { queues } = await create();
      const started: number[] = [];
      await queues.bind('q', 'job');
      await queues.pause('q');
      queues.work('q', ({ payload }) => void started.push(payload), { concurrency: 1 });
      for (const priority of [0, -1, 5, 2]) await queues.publish('job', priority, { priority });
      expect(started).toEqual([]);

      await queues.resume('q');

      await until(() => started.length === 4);
      expect(started).toEqual([5, 2, 0, -1]);
    });

    it("keep to their queue's concurrency across workers", async () => {
      const { queues } = await create();
      let [running, most] = [0, 0];
      await queues.bind('q', 'job');
      await queues.configure('q', { concurrency: 2 });
      const jobs = await Promise.all(range(12).map(() => queues.publish('job')));

      const handler = async () => {
        most = Math.max(most, ++running);
        await until(() => most >= 2);
        await queues.bindings();
        running--;
      };
      for (let n = 0; n < 2; n++) queues.work('q', handler, { concurrency: 5 });
      await Promise.all(jobs.map(([job]) => job!.result()));

      expect(most).toBe(2);
    });

    it("keep to their queue's rate limit", async () => {
      const { queues, now, pass } = await create();
      const starts: number[] = [];
      await queues.bind('q', 'job');
      await queues.configure('q', { rateLimit: { max: 2, perMs: 100 } });
      await Promise.all(range(6).map(() => queues.publish('job')));

      queues.work('q', () => void starts.push(now()), { concurrency: 5 });
      await pass(250);

      await until(() => starts.length === 6);
      for (const n of range(4)) expect(starts[n + 2]! - starts[n]!).toBeGreaterThanOrEqual(100);
    });

    it('are aborted by a timeout and by cancel, and show their progress', async () => {
      const { queues, pass } = await create();
      const handler = ({ signal, progress }: any) => {
        progress(50);
        return new Promise((_, reject) => signal.addEventListener('abort', () => reject(signal.reason as Error)));
      };
      await Promise.all([queues.bind('timed', 'a'), queues.bind('endless', 'b')]);
      queues.work('timed', handler, { timeoutMs: 40, maxAttempts: 1 });
      const [timed] = await queues.publish('a');
      await pass(40);
      await expect(timed!.result()).rejects.toThrow('took longer than 40 ms');

      queues.work('endless', handler);
      const [endless] = await queues.publish('b');
      let last;
      for await (last of queues.watch(endless!.id))
        if (last.state === 'running' && last.progress) await queues.cancel({ id: last.id });

      expect(last).toMatchObject({ state: 'dead', cancelled: true, progress: 50 });
    });
  });
});
