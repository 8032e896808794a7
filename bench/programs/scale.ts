// Makes `size` things of one kind, and tells the time of an operation beside them and the heap that they take.
import { childConfig, tellParent } from '../../scripts/child';
import { Counter, heapUsed, keepInFlight, now } from '../support/measure';
import { MongodbPubSub, Scheduler, WorkQueues } from '../support/ours';

export type Kind = keyof typeof kinds;

export interface Measured {
  /** Microseconds. */
  time: number;
  /** MiB. */
  heap: number;
}

const { uri, kind, size, operations } = childConfig<{ uri: string; kind: Kind; size: number; operations: number }>();
const pubsub = new MongodbPubSub({ uri });
const globOf = (n: number): string => [`users.${n}.*`, `*.${n}.created`, `*.x${n}x.*`][n % 3]!;
const times = (count: number, work: (n: number) => Promise<unknown>, inFlight = 1000): Promise<number> =>
  keepInFlight(inFlight, (n) => n < count, work);

/** Runs `work`, which does `count` operations, twice, and measures the second run. */
async function measure(
  count: number,
  work: (round: number) => Promise<unknown>,
  prepare?: () => Promise<unknown>,
): Promise<Measured> {
  let time = 0;
  for (const round of [0, 1]) {
    await prepare?.();
    const began = now();
    await work(round);
    time = ((now() - began) * 1000) / count;
  }
  return { time, heap: heapUsed() / 2 ** 20 };
}

const kinds = {
  /** Each message has a topic that was never seen, and a new pattern comes with every hundredth. */
  async patterns(): Promise<Measured> {
    const counter = new Counter();
    await times(size, (n) => pubsub.subscribe(globOf(n), () => {}, { pattern: true }));
    await pubsub.subscribe('orders.*', () => counter.add(), { pattern: true });
    const count = 50 * operations;
    return measure(count, async (round) => {
      await times(count, async (n) => {
        if (n % 100 === 0) pubsub.unsubscribe(await pubsub.subscribe(`new.${n}.*`, () => {}, { pattern: true }));
        await pubsub.publish(`orders.${round}-${n}.paid`, n);
      });
      await counter.reach((round + 1) * count);
    });
  },

  async bindings(): Promise<Measured> {
    const queues = new WorkQueues({ pubsub });
    await times(size, (n) => queues.bind(`q${n}`, globOf(n), { pattern: true }), 20);
    await queues.bind('orders', 'orders.*', { pattern: true });
    return measure(operations / 2, () => times(operations / 2, (n) => queues.publish(`orders.${n}.paid`), 1));
  },

  /** Making an iterator, giving it a message and ending it, all by one signal. */
  async iterators(): Promise<Measured> {
    let heap = 0;
    let measuringMs = 0;
    const { time } = await measure(size, async () => {
      const controller = new AbortController();
      const iterators = Array.from({ length: size }, () => pubsub.asyncIterator('t', { signal: controller.signal }));
      await Promise.all([pubsub.publish('t', 1), ...iterators.map((iterator) => iterator.next())]);
      const began = now();
      heap = heapUsed() / 2 ** 20;
      measuringMs = now() - began;
      controller.abort();
    });
    return { time: time - (measuringMs * 1000) / size, heap };
  },

  async jobs(): Promise<Measured> {
    const queues = new WorkQueues({ pubsub });
    await queues.bind('q', 't');
    const counter = new Counter();
    let total = 0;
    const drain = async (): Promise<void> => {
      const worker = queues.work('q', () => counter.add(), { concurrency: 100 });
      await counter.reach(total);
      await worker.close();
    };
    const add = (count: number): Promise<unknown> => times(count, () => queues.publish('t', total++));
    await add(size).then(drain);
    return measure(5 * operations, drain, () => add(5 * operations));
  },

  async schedules(): Promise<Measured> {
    const scheduler = new Scheduler({ pubsub });
    const counter = new Counter();
    const count = 5 * operations;
    await times(size, () => scheduler.schedule({ topic: 't', delayMs: 1e9 }));
    const fire = async (round: number): Promise<void> => {
      const firing = new Scheduler({ pubsub }).on('fired', () => counter.add());
      await firing.start();
      await counter.reach((round + 1) * count);
      await firing.close();
    };
    return measure(count, fire, () => times(count, () => scheduler.schedule({ topic: 't' })));
  },
};

await tellParent(await kinds[kind]());
