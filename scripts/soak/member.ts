import { setTimeout as sleep } from 'node:timers/promises';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { childConfig, tellParent } from '../child';
import type { MemberConfig } from './fleet';

const { uri, role, leaseMs } = childConfig<MemberConfig>();
const pubsub = new MongodbPubSub({ uri });
process.once('disconnect', () => process.exit());

if (role === 'scheduler') {
  await new Scheduler({ pubsub, leaseMs }).start();
} else {
  // It ignores its signal, as a careless handler would.
  new WorkQueues({ pubsub, leaseMs }).work('soak', ({ attempt }) => sleep(20 + Math.random() * 100, attempt), {
    concurrency: 50,
  });
  await pubsub.ready();
}
await tellParent('ready');
