// A process that works each stored backlog that it is told of, and then says how many jobs it has run.
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../support/ours';

const { handlerMs } = childConfig<{ handlerMs: number }>();
let handled = 0;

async function handle(): Promise<void> {
  if (handlerMs > 0) await sleep(handlerMs);
  handled++;
}

for (;;) {
  // The parent may answer at once, so listen first. The first count, 0, tells it that this process is ready.
  const nextUri = hearParent<string>();
  await tellParent(handled);
  handled = 0;
  const pubsub = new MongodbPubSub({ uri: await nextUri });
  new WorkQueues({ pubsub }).work('bench', handle, { concurrency: 100 });
  await hearParent();
  await pubsub.close();
}
