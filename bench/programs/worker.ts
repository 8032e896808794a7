// One of several processes that work a stored backlog together. At the end it says how many jobs it has run.
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../support/ours';

const queues = new WorkQueues({ pubsub: new MongodbPubSub({ uri: childConfig<{ uri: string }>().uri }) });
let handled = 0;
await queues.bindings();
await tellParent('ready');
await hearParent();
queues.work('bench', async () => void handled++, { concurrency: 100 });
await hearParent();
await tellParent(handled);
