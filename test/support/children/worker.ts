// Tells the parent of each job that it starts, and then does what the payload says.
import { once } from 'node:events';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../../src';

const { uri, leaseMs, maxAttempts } = childConfig<any>();
const queues = new WorkQueues({ pubsub: new MongodbPubSub({ uri }), leaseMs });
queues.work(
  'q',
  async (job) => {
    await tellParent(job.attempt);
    if (job.payload === 'follow up and crash') await job.followUp('child', job.attempt);
    if (job.payload.endsWith('crash')) process.kill(process.pid, 'SIGKILL');
    if (job.payload === 'freeze') {
      process.kill(process.pid, 'SIGSTOP');
      await once(job.signal, 'abort');
      await tellParent('aborted');
    }
    if (job.payload === 'freeze and return') process.kill(process.pid, 'SIGSTOP');
    return 'from the child';
  },
  { maxAttempts },
);
process.once('message', () => void queues.close().then(() => process.exit()));
