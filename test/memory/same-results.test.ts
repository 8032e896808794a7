// The same random operations on both storages. SEED=n tries others.
import fc from 'fast-check';
import type { JobRecord } from '../../src';
import { takeUntilLast, until } from '../support/harness';
import { inMemory, onMongodb, type World } from './support';

/** Nothing falls due by itself, so that no result depends on how long an operation takes. */
const FAR = Date.parse('2200-01-01T00:00:00Z');

const maybe = <T>(...values: T[]) => fc.constantFrom<T | undefined>(undefined, ...values);
const topic = fc.constantFrom('a', 'b', 'a.x');
const queue = fc.constantFrom('p', 'q');
const key = fc.constantFrom('k1', 'k2', 'k3');
const at = fc.constantFrom(FAR, FAR + 1000, FAR + 2000);
const payload = fc.oneof(
  fc.jsonValue({ maxDepth: 2 }),
  fc.record({ when: fc.date({ noInvalidDate: true }), size: fc.double(), $gt: fc.constant('$topic') }),
);
const jobFilter = fc.oneof(
  fc.record({ queue }),
  fc.record({ topic, limit: fc.constantFrom(1, 100) }),
  fc.record({ queue, state: fc.constantFrom('waiting', 'dead', 'done') }),
);
const timing = fc.oneof(
  fc.record({ at }),
  fc.record({ everyMs: fc.constantFrom(1000, 5000), startAt: at }),
  fc.record({ cron: fc.constantFrom('0 9 * * *', '@monthly'), startAt: at, limit: maybe(2) }),
);

const op = (weight: number, name: string, ...args: fc.Arbitrary<unknown>[]) => ({
  weight,
  arbitrary: fc.tuple(fc.constant(name), ...args) as fc.Arbitrary<[string, ...any[]]>,
});
const operation = fc.oneof(
  op(3, 'pubsub.publish', topic, payload, fc.record({ key: maybe('k1', 'k2') })),
  op(1, 'replay', topic),
  op(2, 'queues.bind', queue, fc.constantFrom('a', 'b', 'a*'), fc.record({ pattern: fc.boolean() })),
  op(1, 'queues.unbind', queue, topic),
  op(
    8,
    'job',
    topic,
    fc.record({ fails: fc.constantFrom(0, 0, 1, 9), payload }),
    fc.record({ key: maybe('k1', 'k2'), at: maybe(undefined, FAR), group: maybe('g', 'h'), priority: maybe(0, 3) }),
  ),
  op(3, 'drain', queue),
  ...['cancel', 'remove', 'retry', 'find'].map((name) => op(1, `queues.${name}`, jobFilter)),
  op(
    4,
    'scheduler.schedule',
    fc
      .tuple(fc.record({ key, topic, payload, deliverTo: maybe('queues') }), timing)
      .map(([content, times]) => ({ ...content, ...times })),
  ),
  ...['pause', 'resume', 'trigger', 'trigger', 'cancel', 'get'].map((name) => op(1, `scheduler.${name}`, key)),
  op(1, 'scheduler.list', fc.record({ from: at, limit: fc.constantFrom(1, 10) })),
  op(1, 'scheduler.count', fc.record({ status: fc.constantFrom('active', 'paused') })),
  op(1, 'scheduler.cancelMany', fc.record({ topic })),
);

/** Runs the queue's due jobs. Gives the attempts of each, and for each group the order in which its jobs first ran. */
async function drain({ queues }: World, queue: string, seen: Set<string>) {
  const attempts: string[] = [];
  const groups: Record<string, number[]> = {};
  const handler = ({ id, payload, attempt, group }: any) => {
    attempts.push(`${payload?.step} ${attempt}`);
    if (group && !seen.has(id)) (groups[group] ??= []).push(payload.step);
    seen.add(id);
    if (attempt <= payload?.fails) throw new Error(`Attempt ${attempt} failed.`);
    return payload;
  };
  const worker = queues.work(queue, handler, { concurrency: 3, maxAttempts: 2, backoff: () => 0 });
  const isOver = ({ state, runAt }: JobRecord) => state === 'done' || state === 'dead' || +runAt >= FAR;
  await until(async () => (await queues.find({ queue })).every(isOver));
  await worker.close();
  return { attempts: attempts.sort(), groups };
}

async function run(world: World, operations: [string, ...any[]][]) {
  const { pubsub, queues } = world;
  const seen = new Set<string>();
  const special: Record<string, (step: number, ...args: any[]) => Promise<unknown>> = {
    job: (step, topic, payload, options) => queues.publish(topic, { ...payload, step }, options),
    drain: (_, queue) => drain(world, queue, seen),
    async replay(step, topic) {
      await pubsub.publish(`end ${step}`, 'last');
      const replay = pubsub.messages([topic, `end ${step}`], { after: 'earliest' });
      return takeUntilLast(replay).finally(() => void replay.return());
    },
  };
  queues.on('warning', () => {});
  await Promise.all([queues.bind('p', 'a'), queues.bind('q', '*', { pattern: true })]);

  const results = [];
  const ending: typeof operations = [['queues.find'], ['queues.bindings'], ['queues.stats'], ['scheduler.list']];
  for (const [step, [name, ...args]] of [...operations, ...ending].entries()) {
    const [part, method] = name.split('.') as [keyof World, string?];
    const result = method ? (world[part] as any)[method](...args) : special[name]!(step, ...args);
    results.push([name, await result.catch(({ code, message }: any) => ({ code, message }))]);
    await world.pass(1);
  }
  const ids = new Map<string, number>();
  return results.map((result) => comparable(result, ids));
}

/** What depends on the machine's speed, or is random. */
const LEFT_OUT = new Set(['cursor', 'stack', 'oldestDueAgeMs', 'waitMs', 'runMs', 'jobsPerSecond', 'lastJob']);

/** Ids become the order of their first appearance, and the present becomes a word. */
function comparable(value: any, ids: Map<string, number>, field = ''): unknown {
  if (typeof value === 'function') return 'a function';
  if (field === 'payload' || field === 'result') return value;
  if (field === 'id') return ids.get(value) ?? ids.set(value, ids.size).size - 1;
  if (field === 'key' && !/^k\d$/.test(value)) return 'made up';
  if (value instanceof Date) return +value < FAR ? 'now' : +value;
  if (typeof value !== 'object' || value === null) return value;
  if (Array.isArray(value)) return value.map((each) => comparable(each, ids));
  const entries = Object.entries(value).filter(([name]) => !LEFT_OUT.has(name));
  return Object.fromEntries(entries.map(([name, each]) => [name, comparable(each, ids, name)]));
}

it('gives the same results in memory as on MongoDB [slow]', async () => {
  const property = fc.asyncProperty(fc.array(operation, { minLength: 40, maxLength: 60 }), async (operations) => {
    const worlds = await Promise.all([inMemory(), onMongodb()]);
    const [ours, theirs] = await Promise.all(worlds.map((world) => run(world, operations)));
    await Promise.all(worlds.map(({ pubsub }) => pubsub.close()));

    for (const step of ours!.keys()) expect([step, ours![step]]).toEqual([step, theirs![step]]);
  });

  const seed = Number(process.env.SEED ?? 20270101);
  await fc.assert(property, { seed, numRuns: 12, endOnFailure: true, includeErrorInReport: true });
});
