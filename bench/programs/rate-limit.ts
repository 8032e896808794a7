// Three workers behind a slow link share a rate limit. It counts the starts from the first one on.
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, tellParent } from '../../scripts/child';
import { FaultProxy } from '../../scripts/proxy';
import { load } from '../support/builds';
import { Counter } from '../support/measure';

const { uri, isRelease, concurrency, seconds } = childConfig<{
  uri: string;
  isRelease: boolean;
  concurrency: number;
  seconds: number;
}>();
const { MongodbPubSub, WorkQueues } = await load(isRelease);
const proxy = await FaultProxy.start();
const near = new WorkQueues({ pubsub: new MongodbPubSub({ uri }) });
await Promise.all([near.bind('q', 't'), near.configure('q', { rateLimit: { max: 10, perMs: 1000 } })]);
const starts = new Counter();
for (let worker = 0; worker < 3; worker++) {
  const far = new WorkQueues({ pubsub: new MongodbPubSub({ uri: proxy.route(uri) }) });
  far.work('q', () => starts.add(), { concurrency });
  await far.bindings();
}
proxy.latencyMs = 30;
await Promise.all(Array.from({ length: 200 }, () => near.publish('t')));
while (starts.count === 0) await sleep(1);
await sleep(seconds * 1000);
await tellParent(starts.count);
