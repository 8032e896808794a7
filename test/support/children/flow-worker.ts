// Works off the queue `q`, and logs when each handler starts and stops by the machine's monotonic clock.
import { once } from 'node:events';
import { appendFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../../src';

const { uri, log, leaseMs, work, name, ticks } = childConfig<any>();
const pubsub = new MongodbPubSub({ uri, name });
const queues = new WorkQueues({ pubsub, leaseMs, pollIntervalMs: 600_000 });

const now = () => Number(process.hrtime.bigint()) / 1e6;
// The system can suspend this process between a worker's last check and its call of the handler. That check is after `tickedAt`.
let tickedAt = 0;
if (ticks) setInterval(() => (tickedAt = now()), 1).unref();

queues.work(
  'q',
  async ({ payload, group, attempt, signal, progress }) => {
    const note = (event: string) => {
      appendFileSync(log, `${JSON.stringify({ event, at: now(), tickedAt, group, n: payload.n, pid: process.pid })}\n`);
    };
    note('start');
    if (payload.hangOn === attempt) {
      await tellParent('hanging');
      await once(signal, 'abort');
    }
    for (let step = 1; step <= (payload.steps ?? 0); step++) progress(await sleep(1, { step }));
    await sleep(payload.ms ?? 0);
    note('stop');
    if (payload.failOn === attempt) throw new Error('Its own fault.');
  },
  { backoff: () => 20, ...work },
);
await pubsub.ready();
await tellParent('ready');
