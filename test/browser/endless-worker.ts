// Takes three jobs, tells the parent of each, and never ends one.
import { childConfig, tellParent } from '../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../src';

const { uri, queue } = childConfig<{ uri: string; queue: string }>();
const queues = new WorkQueues({ pubsub: new MongodbPubSub({ uri }), leaseMs: 2000 });
queues.work(queue, ({ id }) => tellParent(id).then(() => new Promise(() => {})), { concurrency: 3 });
