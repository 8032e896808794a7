import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { type Job, MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { childConfig, tellParent } from '../child';
import { type MemberConfig, POISONED } from './fleet';
import { type HandlerEvent, machineTime } from './flow-check';
import { type Kind, STALLED_TOPICS } from './misbehaving';

const { uri, role, leaseMs, log } = childConfig<MemberConfig>();
const client = new MongoClient(uri, { monitorCommands: true });
const pubsub = new MongodbPubSub({ connectionDb: client.db() });

// Asked to, it freezes between the write and the commit of its next transaction, or says that it had none.
let freezing: { timer: NodeJS.Timeout; requestId?: number } | undefined;
process.on('message', () => {
  const timer = setTimeout(() => {
    freezing = undefined;
    void tellParent('no transaction');
  }, 1000);
  freezing = { timer };
});
client.on('commandStarted', ({ command, requestId }) => {
  if (freezing && command.startTransaction) freezing.requestId = requestId;
});
client.on('commandSucceeded', ({ requestId, reply }) => {
  // A claim that another worker has won locks nothing, so nobody would have a reason to end it.
  if (freezing?.requestId !== requestId || !(reply as { nModified?: number }).nModified) return;
  clearTimeout(freezing.timer);
  freezing = undefined;
  void tellParent('frozen');
  process.kill(process.pid, 'SIGSTOP');
});
process.once('disconnect', () => process.exit());

if (role === 'scheduler') {
  await new Scheduler({ pubsub, leaseMs }).start();
} else if (role === 'misbehaving') {
  const handler = async ({ payload: { kind } }: Job<{ kind: Kind }>): Promise<void> => {
    if (kind === 'poison') process.exit(POISONED);
    if (kind === 'late poison') await sleep(50).then(() => process.exit(POISONED));
    if (kind === 'blocking') Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, leaseMs / 5);
    await sleep(20);
  };
  new WorkQueues({ pubsub, leaseMs })
    .on('warning', () => {})
    .work('soak', handler, { concurrency: 50, maxAttempts: 4 });
  // Each is pulled once, and then kept and left to fill.
  const stalled = Array.from({ length: STALLED_TOPICS }, (_, n) => pubsub.asyncIterator(`stalled ${n}`));
  for (const iterator of stalled) iterator.next().catch(() => {});
  process.on('message', () => stalled);
  await pubsub.ready();
} else if (role === 'flow') {
  const handler = async ({ payload: n, attempt, group }: Job<number>): Promise<void> => {
    const note = (event: HandlerEvent['event']): void =>
      appendFileSync(log!, `${JSON.stringify({ event, at: machineTime(), pid: process.pid, n, attempt, group })}\n`);
    note('start');
    await sleep(20 + Math.random() * 80);
    note('stop');
    if (n % 13 === 0 && attempt === 1) throw new Error('Its own fault.');
  };
  new WorkQueues({ pubsub, leaseMs })
    .on('warning', () => {})
    .work('soak', handler, { concurrency: 6, backoff: () => 50 });
  await pubsub.ready();
} else {
  // It ignores its signal, as a careless handler would.
  new WorkQueues({ pubsub, leaseMs }).work('soak', ({ attempt }) => sleep(20 + Math.random() * 100, attempt), {
    concurrency: 50,
  });
  await pubsub.ready();
}
await tellParent('ready');
