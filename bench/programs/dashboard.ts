// Measures how long an open tab of the dashboard waits for one refresh of its reads, beside many jobs and schedules.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { createDashboard } from '../../dist/dashboard.mjs';
import { childConfig, tellParent } from '../../scripts/child';
import { keepInFlight, now, percentile } from '../support/measure';
import { MongodbPubSub, Scheduler, WorkQueues } from '../support/ours';

const ROUTES = ['pulse', 'queues', 'jobs', 'schedules', 'schedule-counts'];
const REFRESH_MS = 2000;

const { uri, jobs, refreshes } = childConfig<{ uri: string; jobs: number; refreshes: number }>();
const pubsub = new MongodbPubSub({ uri });
const queues = new WorkQueues({ pubsub });
const scheduler = new Scheduler({ pubsub, queues });
await queues.bind('q', 't');
await keepInFlight(
  2000,
  (n) => n < jobs,
  (n) => queues.publish('t', n),
);
await keepInFlight(
  2000,
  (n) => n < jobs / 10,
  (n) => scheduler.schedule({ topic: 'later', delayMs: 86_400_000 + n }),
);
// It builds indexes, once in a database's life.
await queues.stats();

const server = createServer(createDashboard({ pubsub, scheduler, queues, authorize: () => 'read' }));
await once(server.listen(0, '127.0.0.1'), 'listening');
async function read(route: string): Promise<void> {
  const response = await fetch(`http://127.0.0.1:${(server.address() as AddressInfo).port}/?api=${route}`);
  const text = await response.text();
  if (!response.ok) throw new Error(`${route}: ${text}`);
}

const times: number[] = [];
while (times.length < refreshes) {
  if (times.length > 0) await sleep(REFRESH_MS);
  const began = now();
  await Promise.all(ROUTES.map(read));
  times.push(now() - began);
}
await tellParent(percentile(times, 0.5));
