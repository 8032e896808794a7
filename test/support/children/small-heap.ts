// Runs one scenario, which the parent names, under a small heap, and tells the parent its outcome.
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../../scripts/child';
import { followCollection, MongodbPubSub, Scheduler, WorkQueues } from '../../../src';

const { uri, scenario } = childConfig<any>();
const MB = 1_000_000;
const client = new MongoClient(uri, { monitorCommands: true });
const db = client.db();
const pubsub = new MongodbPubSub({ connectionDb: db });
const range = (count: number) => Array.from({ length: count }, (_, index) => index);
const text = (n: number, bytes: number) => `${n}`.padEnd(bytes, '.');
/** As objects, these take several times their size as BSON. */
const smallObjects = (bytes: number) => range(bytes / 25).map((n) => ({ n }));
const outcomeOf = (promise: Promise<unknown>) =>
  promise.then(
    () => 'ok',
    ({ code, message }) => `${code}: ${message}`,
  );

/** How many values an iterator gives before it fails, and how. */
async function drain(iterator: AsyncIterator<unknown>) {
  for (let count = 0; ; count++) {
    const outcome = await outcomeOf(iterator.next());
    if (outcome !== 'ok') return { count, outcome };
  }
}

/** Publishes beside a consumer that keeps up, and resolves with the number that it got. */
async function publishAll(count: number, messageOf: (n: number) => [string, unknown]) {
  const healthy = pubsub.asyncIterator('*', { pattern: true });
  for (const n of range(count)) await Promise.all([pubsub.publish(...messageOf(n)), healthy.next()]);
  await healthy.return();
  return count;
}

const scenarios: Record<string, () => Promise<unknown>> = {
  async 'one stalled iterator'() {
    const stalled = pubsub.asyncIterator('t');
    await publishAll(600, (n) => ['t', text(n, MB)]);
    return drain(stalled);
  },
  async 'stalled iterators of many topics'() {
    const stalled = range(30).map((n) => pubsub.asyncIterator(`t${n}`));
    const payload = smallObjects(MB / 2);
    await publishAll(480, (n) => [`t${n % 30}`, payload]);
    await pubsub.close();
    const outcomes = await Promise.all(stalled.map((each) => outcomeOf(each.next())));
    return [...new Set(outcomes)].sort();
  },
  async 'stalled iterators of one topic'() {
    const stalled = range(1000).map(() => pubsub.asyncIterator('t'));
    await publishAll(50, (n) => ['t', text(n, MB)]);
    return [...new Set(await Promise.all(stalled.map((each) => outcomeOf(each.next()))))];
  },
  async 'stalled replays'() {
    for (const n of range(500)) await pubsub.publish('t', [text(n, MB / 10)]);
    const replays = range(100).map(() => pubsub.asyncIterator('t', { after: 'earliest' }));
    const firsts = await Promise.all(replays.map(async (each) => parseInt((await each.next()).value[0])));
    const { heapUsed, external } = (gc!(), process.memoryUsage());
    const rest = [];
    while (rest.length < 499) rest.push(parseInt((await replays[0]!.next()).value[0]));
    return {
      firsts: [...new Set(firsts)],
      inOrder: rest.every((n, index) => n === index + 1),
      isSmall: heapUsed + external < 400 * MB,
    };
  },
  async 'perDocument with a large payload'() {
    const scheduler = new Scheduler({ pubsub });
    await db.collection('things').insertMany(range(150).map((n) => ({ n })));
    const fired: string[] = [];
    scheduler.on('fired', ({ key }) => fired.push(key));
    const source = { collection: 'things', query: {}, perDocument: true };
    await scheduler.schedule({ key: 'large', topic: 't', payload: smallObjects(2 * MB), source });
    await scheduler.schedule({ key: 'plain', topic: 't', delayMs: 200 });
    await scheduler.start();
    while (fired.length < 2) await sleep(20);
    return { fired, published: pubsub.stats().published };
  },
  async 'sources with large matches'() {
    const scheduler = new Scheduler({ pubsub });
    await db.collection('things').insertOne({ text: text(0, 14 * MB) });
    await scheduler.scheduleMany(range(40).map(() => ({ topic: 't', source: { collection: 'things', query: {} } })));
    await scheduler.start();
    while ((await scheduler.count()) > 0) await sleep(20);
    return pubsub.stats().published;
  },
  async 'large jobs'() {
    const queues = new WorkQueues({ pubsub, leaseMs: 5000 });
    await queues.bind('q', 't');
    for (const n of range(120)) await queues.publish('t', text(n, 5 * MB));
    const refusal = await outcomeOf(queues.find());
    const limit = Number(/limit of (\d+)/.exec(refusal)![1]);
    const page = (await queues.find({ limit })).length;
    const runs: number[] = [];
    queues.work('q', ({ payload, attempt }) => sleep(300).then(() => void runs.push(attempt, payload.length)), {
      concurrency: 200,
    });
    while ((await queues.stats()).q!.done < 120) await sleep(50);
    return { refusal, isPageWhole: page === limit, runs: runs.length / 2, values: [...new Set(runs)] };
  },
  async 'large schedules'() {
    const scheduler = new Scheduler({ pubsub });
    for (const n of range(120)) await scheduler.schedule({ topic: 't', payload: text(n, 5 * MB), delayMs: 1e9 });
    const payload = smallObjects(5 * MB);
    const many = await outcomeOf(scheduler.scheduleMany(range(1000).map(() => ({ topic: 't', payload }))));
    return { list: await outcomeOf(scheduler.list()), many, count: await scheduler.count() };
  },
  async 'bursts of small values'() {
    const queues = new WorkQueues({ pubsub: pubsub.on('error', () => {}) });
    await queues.bind('q', 't');
    const empties = range(70_000).map(() => ({}));
    const burst = async (count: number, publish: () => Promise<unknown>) => {
      const codes = new Set<string>();
      const refused = ({ code }: any) => codes.add(code);
      const published = [];
      while (published.length < count && codes.size === 0) {
        // Refusals are heard, and nothing is written.
        if (published.push(publish().catch(refused)) % 10 === 0) await Promise.resolve();
      }
      await Promise.all(published);
      return [...codes].join();
    };
    return [
      await burst(200, () => pubsub.publish('t', empties)),
      await burst(200, () => queues.publish('t', empties)),
      await burst(400_000, () => queues.publish('t', 1)),
    ];
  },
  async 'many resumes from a large message'() {
    const seen = pubsub.messages('large');
    await pubsub.publish('large', text(0, 5 * MB));
    const { cursor } = (await seen.next()).value;
    await pubsub.publish('small', 1);
    await publishAll(20, (n) => ['other', text(n, MB)]);
    const resumed = range(150).map(() => pubsub.asyncIterator('small', { after: cursor }));
    return [...new Set(await Promise.all(resumed.map((each) => outcomeOf(each.next()))))];
  },
  async 'many workers with large jobs'() {
    const queues = new WorkQueues({ pubsub });
    const names = range(12).map((n) => `q${n}`);
    for (const name of names) await queues.bind(name, 't');
    // A small job first, so that the large ones come unannounced.
    await queues.publish('t', []);
    for (let n = 0; n < 15; n++)
      await queues.publish(
        't',
        range(80_000).map(() => ({})),
      );
    const started = new Set();
    for (const name of names)
      queues.work(name, ({ payload }) => new Promise(() => payload.length && started.add(name)), { concurrency: 20 });
    while (started.size < names.length) await sleep(50);
    return true;
  },
  async 'large jobs that are due against the order of their ids'() {
    const queues = new WorkQueues({ pubsub });
    await queues.bind('q', 't');
    for (const n of range(32).reverse()) await queues.publish('t', text(n, 5 * MB), { at: new Date(1e12 + n) });
    const order: number[] = [];
    queues.work('q', ({ payload }) => sleep(1500, order.push(parseInt(payload))), { concurrency: 50 });
    while (order.length < 32) await sleep(50);
    return order.every((n, index) => n === index) || order;
  },
  async 'a shared Buffer'() {
    const buffer = Buffer.alloc(10 * MB);
    const before = process.memoryUsage().arrayBuffers;
    const refused = outcomeOf(pubsub.publish('t', Object.fromEntries(range(200).map((n) => [n, buffer]))));
    return {
      copies: Math.round((process.memoryUsage().arrayBuffers - before) / buffer.length),
      outcome: await refused,
    };
  },
  async 'large followed documents'() {
    for (const n of range(120)) await db.collection('things').insertOne({ n, text: text(n, 5 * MB) });
    const numbers = [];
    for await (const { document } of followCollection(db.collection('things'), { after: 'earliest' }))
      if (numbers.push(document.n) === 120) break;
    return numbers.every((n, index) => n === index);
  },
};

await tellParent({ outcome: await scenarios[scenario]!() });
process.exit();
