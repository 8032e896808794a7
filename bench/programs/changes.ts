// Measures how changes to a collection reach a subscriber in this process, through `publishChanges` or a bare `watch()`.
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient, type Timestamp } from 'mongodb';
import { publishChanges } from '../../dist/changes.mjs';
import { childConfig, tellParent } from '../../scripts/child';
import { Counter, now, payloadMaker, percentile } from '../support/measure';
import { MongodbPubSub } from '../support/ours';

export interface ChangesConfig {
  uri: string;
  work: 'backlog' | 'lone';
  engine: 'ours' | 'bare' | 'publishes';
  count: number;
}

const { uri, work, engine, count } = childConfig<ChangesConfig>();
const db = (await MongoClient.connect(uri)).db();
const orders = await db.createCollection('orders');
const pubsub = new MongodbPubSub({ connectionDb: db });
const options = { pubsub, name: 'orders', topic: 'orders' };
const payloadOf = payloadMaker(200);
const counter = new Counter();
await pubsub.subscribe('orders', () => counter.add());

/** Fixes the position, and returns what starts to follow from there. */
async function fromNow(): Promise<() => Promise<unknown>> {
  if (engine === 'ours') {
    await (await publishChanges(orders, options)).close();
    return () => publishChanges(orders, options);
  }
  const startAtOperationTime = (await db.command({ ping: 1 })).operationTime as Timestamp;
  const watch = async (): Promise<void> => {
    for await (const { operationType } of orders.watch([], { startAtOperationTime }))
      if (operationType === 'insert') counter.add();
  };
  return async () => void (engine === 'bare' && watch());
}

async function backlog(): Promise<number> {
  for (let n = 0; n < count; n += 1000)
    await orders.insertMany(Array.from({ length: Math.min(1000, count - n) }, (_, index) => payloadOf(n + index)));
  const began = now();
  await follow();
  return (count * 1000) / ((await counter.reach(count)) - began);
}

async function lone(): Promise<number> {
  await follow();
  const times: number[] = [];
  for (let n = 1; n <= count; n++) {
    await sleep(20);
    if (engine !== 'publishes') await orders.insertOne(payloadOf(n));
    const began = now();
    if (engine !== 'publishes') await counter.reach(n);
    else for (const each of [n, n]) await pubsub.publish('orders', payloadOf(each));
    times.push(now() - began);
  }
  // The first few pay for compiling the code.
  return percentile(times.slice(count / 4), 0.5);
}

const follow = await fromNow();
await tellParent(await (work === 'backlog' ? backlog() : lone()));
