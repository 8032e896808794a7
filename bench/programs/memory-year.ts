// Moves the clock of /memory over a daily schedule, in a process that is as cold as a test's.
import { createMemoryEvents } from '../../dist/memory.mjs';
import { childConfig, tellParent } from '../../scripts/child';

const { deliverTo, days } = childConfig<{ deliverTo?: 'queues'; days: number }>();
const { pubsub, scheduler, queues, clock, close } = await createMemoryEvents({ now: '2027-01-01T00:00:00Z' });
let handled = 0;
const handle = (): void => void handled++;
if (deliverTo) {
  await queues.bind('q', 'daily');
  queues.work('q', handle);
} else {
  await pubsub.subscribe('daily', handle);
}
await scheduler.schedule({ topic: 'daily', cron: '0 9 * * *', timezone: 'Europe/Berlin', deliverTo });

const began = performance.now();
await clock.advance(days * 86_400_000);
const tookMs = performance.now() - began;

if (handled !== days) throw new Error(`${handled} of ${days} occurrences were handled.`);
await close();
await tellParent(tookMs);
