// Subscribes, works and fires schedules, and tells the parent of each span that ends.
import { trace } from '@opentelemetry/api';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../../src';
import { instrument } from '../../../src/telemetry';
import { onSpanEnd } from '../../telemetry/spans';

new NodeTracerProvider({ spanProcessors: [onSpanEnd((span) => void tellParent(span))] }).register();
const mark = (name: string) => trace.getTracer('child').startSpan(name).end();

const pubsub = new MongodbPubSub(childConfig());
instrument(pubsub);
const queues = new WorkQueues({ pubsub });
queues.work('q', async (job) => {
  await Promise.resolve();
  mark(`${job.payload} ${job.attempt}`);
  if (job.payload !== 'job') return;
  if (job.attempt === 1) return job.retryAt(new Date());
  await job.followUp('work', 'follow-up');
});
void Promise.all([pubsub.subscribe('news', mark), new Scheduler({ pubsub, queues }).start()]).then(() =>
  tellParent('ready'),
);
