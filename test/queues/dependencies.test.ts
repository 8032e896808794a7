import { WorkQueues } from '../../src';
import { deferred } from '../../src/base/async';
import { DAY, HOUR, memory, STORAGES } from '../memory/support';
import { failure, range, record, until } from '../support/harness';

describe.each(STORAGES)('dependsOn, on %s,', (_, start) => {
  async function setUp() {
    const { queues } = await start({ queues: { pollIntervalMs: 600_000, leaseMs: 600_000 } });
    const errors = record(queues, 'error');
    await Promise.all([queues.bind('parts', 'part'), queues.bind('joins', 'join')]);
    const publish = async (topic: string, payload: unknown, options = {}) =>
      (await queues.publish(topic, payload, options))[0]!;
    const recordOf = async ({ id }: { id: string }) => (await queues.find({ id }))[0];
    const workJoins = () => queues.work('joins', async (job) => (await job.dependencies()).map(({ result }) => result));
    return { queues, errors, publish, recordOf, workJoins };
  }

  it('runs a job when its dependencies in another queue are done, and gives it their results in order', async () => {
    const { queues, errors, publish, recordOf } = await setUp();
    const [a, b] = [await publish('part', 1), await publish('part', 2, { delayMs: HOUR })];
    const join = await publish('join', null, { dependsOn: [b.id, [a], a] });
    queues.work('joins', (job) => job.dependencies());
    queues.work('parts', ({ payload }) => payload * 10);

    await a.result();
    expect(await (await publish('join', 'free')).result()).toEqual([]);
    expect(await recordOf(join)).toMatchObject({ state: 'waiting', blocked: true, dependsOn: [b.id, a.id] });
    expect(await queues.find({ neededBy: join.id, state: 'waiting' })).toMatchObject([{ id: b.id }]);
    expect((await queues.stats()).joins).toMatchObject({ waiting: 1, oldestDueAgeMs: null });
    await queues.reschedule({ id: b.id }, { delayMs: 0 });

    expect(await join.result()).toEqual([
      { id: b.id, topic: 'part', result: 20 },
      { id: a.id, topic: 'part', result: 10 },
    ]);
    expect(errors).toEqual([]);
  });

  it('takes dependencies that are done or running already', async () => {
    const { queues, publish, workJoins } = await setUp();
    const go = deferred();
    queues.work('parts', ({ payload }) => (payload === 'slow' ? go.promise.then(() => payload) : payload));
    workJoins();
    const done = await publish('part', 'quick');
    await done.result();
    const running = await publish('part', 'slow');
    await running.received();

    const afterBoth = await publish('join', null, { dependsOn: [done, running] });
    expect(await (await publish('join', null, { dependsOn: [done] })).result()).toEqual(['quick']);
    go.resolve();

    expect(await afterBoth.result()).toEqual(['quick', 'slow']);
  });

  it('misses no dependency that ends just as its dependent is stored', async () => {
    const { queues, publish, workJoins } = await setUp();
    queues.work('parts', ({ payload }) => payload, { concurrency: 5 });
    workJoins();

    const results = await Promise.all(
      range(5).map(async () => {
        const own = [];
        for (const n of range(12)) {
          const part = await publish('part', n);
          if (n % 2) await part.received();
          own.push(...(await (await publish('join', null, { dependsOn: [part] })).result()));
        }
        return own;
      }),
    );

    expect(results).toEqual(range(5).map(() => range(12)));
  });

  it('lets a parent join its follow-ups with a single slot', async () => {
    const { queues, publish } = await setUp();
    await queues.bind('parts', 'sum');
    await queues.bind('parts', 'split');
    const sum = deferred<number>();
    queues.work('parts', {
      split: async (job) => {
        const parts = await Promise.all(range(30, 1).map((n) => job.followUp('part', n)));
        await job.followUp('sum', null, { dependsOn: parts });
      },
      part: ({ payload }) => payload,
      sum: async (job) => sum.resolve((await job.dependencies()).reduce((all, { result }) => all + result, 0)),
    });

    await publish('split', null);

    expect(await sum.promise).toBe(465);
  });

  it('holds no group while it waits, and keeps its own time', async () => {
    const { queues, publish, recordOf } = await setUp();
    const part = await publish('part', 1);
    const first = await publish('join', 'first', { dependsOn: [part], group: 'g' });
    const delayed = await publish('join', 'delayed', { dependsOn: [part], delayMs: HOUR });
    const moved = await publish('join', 'moved', { dependsOn: [part], delayMs: HOUR, group: 'h' });
    await queues.reschedule({ id: moved.id }, { delayMs: 0 });
    const ran: string[] = [];
    queues.work('joins', ({ payload }) => void ran.push(payload));

    await (await publish('join', 'second', { group: 'g' })).result();
    expect(ran).toEqual(['second']);
    queues.work('parts', () => {});
    await Promise.all([first.result(), moved.result()]);

    expect(ran.sort()).toEqual(['first', 'moved', 'second']);
    expect(await recordOf(delayed)).toEqual(expect.not.objectContaining({ blocked: true }));
  });

  it('makes the whole chain dead when one dependency dies, and waits again after a retry', async () => {
    const { queues, publish, recordOf, workJoins } = await setUp();
    const [bad, slow] = [await publish('part', 'bad'), await publish('part', 'slow', { delayMs: HOUR })];
    const join = await publish('join', null, { dependsOn: [slow, bad], group: 'g' });
    const last = await publish('join', null, { dependsOn: [join] });
    let isBroken = true;
    queues.work('parts', (job) => (isBroken ? job.giveUp('No.') : job.payload));

    await expect(join.result()).rejects.toThrow(
      `Job ${bad.id} ("part" in the queue "parts"), which this job depends on, is dead`,
    );
    await expect(last.result()).rejects.toThrow(join.id);
    expect(await queues.retry({ id: join.id })).toBe(1);
    expect(await recordOf(join)).toMatchObject({ state: 'dead' });

    isBroken = false;
    workJoins();
    expect(await queues.retry()).toBe(3);
    await bad.result();
    expect(await recordOf(join)).toMatchObject({ state: 'waiting', blocked: true });
    await queues.reschedule({ id: slow.id }, { delayMs: 0 });
    expect(await last.result()).toEqual([['slow', 'bad']]);
  });

  it.each([
    ['remove', 'was removed'],
    ['cancel', 'was cancelled'],
  ] as const)('makes the job dead after %s of a dependency, with no worker', async (method, words) => {
    const { queues, publish, recordOf } = await setUp();
    const part = await publish('part', 1);
    const join = await publish('join', null, { dependsOn: [part] });

    expect(await queues[method]({ id: part.id })).toBe(1);

    expect(await recordOf(join)).toMatchObject({ state: 'dead', error: expect.stringContaining(words) });
    expect(await queues.find({ id: part.id })).toHaveLength(method === 'remove' ? 0 : 1);
  });

  it('does not retry a job whose dependency is removed just before it runs', async () => {
    const { queues, publish, recordOf, workJoins } = await setUp();
    const part = await publish('part', 1);
    const join = await publish('join', null, { dependsOn: [part] });
    queues.work('parts', () => {});
    await until(async () => !(await recordOf(join))!.blocked);

    await queues.remove({ id: part.id });
    workJoins();

    await expect(join.result()).rejects.toThrow(`Job ${part.id}, which this job depends on, was removed`);
    expect(await recordOf(join)).toMatchObject({ attempts: 1 });
  });

  it('refuses an unknown id, too many and what is no handle, and fails no other publish', async () => {
    const { queues, publish } = await setUp();
    const part = await publish('part', 1);
    const refused = (dependsOn: unknown, message: string, more = {}) =>
      expect(publish('join', null, { dependsOn, ...more })).rejects.toEqual(failure('INVALID_ARGUMENT', message));

    await Promise.all([
      refused([part, 'nope'], '"nope", which does not exist'),
      publish('join', 'good', { dependsOn: [part] }),
      refused(range(10_001).map(String), 'the limit is 10000'),
      refused(part, 'Pass an array'),
      refused([part, []], 'a publish that made no job'),
      refused([Promise.resolve(part)], 'await each publish'),
      refused([part], 'cannot change', { key: 'k', onDuplicate: 'replace' }),
    ]);

    expect(await queues.find({ queue: 'joins' })).toMatchObject([{ payload: 'good' }]);
  });
});

describe('the results of dependencies', () => {
  async function setUp() {
    const events = await memory({ queues: { retentionMs: HOUR } });
    const { queues } = events;
    await Promise.all([queues.bind('parts', 'part'), queues.bind('joins', 'join')]);
    queues.work('parts', () => 'kept');
    queues.work('joins', (job) => (job.payload ? job.giveUp() : undefined));
    const partsAfter = async (ms: number) => (
      await events.clock.advance(ms),
      (await queues.find({ queue: 'parts' })).length
    );
    return { ...events, dependsOn: await queues.publish('part'), partsAfter };
  }

  it('outlast retentionMs until the last dependent is done', async () => {
    const { queues, dependsOn, partsAfter } = await setUp();
    for (const days of [1, 3, 9])
      await queues.publish('join', null, { dependsOn, delayMs: days * DAY, key: days === 1 ? 'a' : 'b' });

    expect([await partsAfter(2 * DAY), await partsAfter(DAY + 1)]).toEqual([1, 0]);
  });

  it('are kept by a job that gains its dependent while it runs', async () => {
    const { queues, clock } = await memory({ queues: { retentionMs: HOUR } });
    await queues.bind('q', 't');
    const go = deferred<string>();
    queues.work('q', (job) => (job.payload === 'part' ? go.promise : job.dependencies()));
    const [running] = await queues.publish('t', 'part');
    await running!.received();
    const dependsOn = [running!, await queues.publish('t', 'part', { delayMs: DAY })];
    const [join] = await queues.publish('t', 'join', { dependsOn });

    go.resolve('kept');
    await clock.advance(DAY);

    expect(await join!.result()).toMatchObject([{ result: 'kept' }, { result: 'kept' }]);
  });

  it('expire by the retentionMs of the instance that made them', async () => {
    const { pubsub, queues, clock } = await memory({ queues: { retentionMs: 9 * DAY } });
    await Promise.all([queues.bind('parts', 'part'), queues.bind('joins', 'join')]);
    queues.work('parts', () => {});
    new WorkQueues({ pubsub, retentionMs: 0 }).work('joins', () => {});
    const done = await queues.publish('part');
    await done[0]!.result();
    await queues.publish('join', null, { dependsOn: [done, await queues.publish('part', null, { delayMs: 1 })] });

    await clock.advance(8 * DAY);
    expect(await queues.find()).toHaveLength(2);
    await clock.advance(2 * DAY);
    expect(await queues.find()).toEqual([]);
  });

  it('are not silently left out when a retried parent finds its follow-ups expired', async () => {
    const { queues, clock } = await setUp();
    await queues.bind('parents', 'parent');
    let runs = 0;
    queues.work('parents', async (job) => {
      const dependsOn = await job.followUp('part');
      await (runs++ === 0 ? job.giveUp() : job.followUp('join', null, { dependsOn }));
    });
    const [parent] = await queues.publish('parent');
    await clock.advance(DAY);

    await queues.retry();

    await expect(parent!.result()).rejects.toThrow('Follow-ups of an earlier attempt have expired');
    expect(await queues.find({ queue: 'joins' })).toEqual([]);
  });

  it('stay for a dead dependent, until that is removed', async () => {
    const { queues, dependsOn, partsAfter } = await setUp();
    await queues.publish('join', 'give up', { dependsOn });

    expect(await partsAfter(DAY)).toBe(1);
    await queues.remove({ state: 'dead' });
    expect(await partsAfter(1)).toBe(0);
  });

  it('follow a transaction', async () => {
    const { queues, transaction, dependsOn, partsAfter } = await setUp();
    const aborted = transaction(async (session) => {
      await queues.publish('join', null, { dependsOn, session });
      throw new Error('No.');
    });
    await expect(aborted).rejects.toThrow('No.');
    expect(await partsAfter(DAY)).toBe(0);

    const [join] = await transaction(async (session) =>
      queues.publish('join', null, { dependsOn: await queues.publish('part', 1, { session }), session }),
    );
    expect(await join!.result()).toBeNull();
  });
});
