// One of several processes that work a stored backlog together. At the end it says how many jobs it has run.
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { Counter } from '../support/measure';
import { MongodbPubSub, WorkQueues } from '../support/ours';

const WARM_UP_JOBS = 2000;

const queues = new WorkQueues({ pubsub: new MongodbPubSub({ uri: childConfig<{ uri: string }>().uri }) });
let handled = 0;
await warmUp();
await tellParent('ready');
await hearParent();
queues.work('bench', async () => void handled++, { concurrency: 100 });
await hearParent();
await tellParent(handled);

/** Each process compiles its own code, which would count three times against three of them. */
async function warmUp(): Promise<void> {
  const queue = `warm-up ${process.pid}`;
  const counter = new Counter();
  await queues.bind(queue, queue);
  await Promise.all(Array.from({ length: WARM_UP_JOBS }, () => queues.publish(queue)));
  const worker = queues.work(queue, () => counter.add(), { concurrency: 100 });
  await counter.reach(WARM_UP_JOBS);
  await worker.close();
}
