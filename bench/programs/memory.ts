import { childConfig, tellParent } from '../../scripts/child';
import { Counter, heapUsed, keepInFlight, payloadMaker } from '../support/measure';
import { MongodbPubSub } from '../support/ours';

const { uri, role, count } = childConfig<{ uri: string; role: 'stalled' | 'idle'; count: number }>();
const pubsub = new MongodbPubSub({ uri });
const counter = new Counter();
await pubsub.subscribe('bench', () => counter.add());

if (role === 'stalled') {
  const stalled = pubsub.asyncIterator('bench', { overflow: 'drop-oldest' });
  const payloadOf = payloadMaker(200);
  await keepInFlight(
    2000,
    (n) => n < count,
    (n) => pubsub.publish('bench', payloadOf(n)),
  );
  await counter.reach(count);
  await tellParent(heapUsed() / 2 ** 20);
  await stalled.return();
} else {
  const before = heapUsed();
  // Each on a topic of its own and waiting in next(), as a GraphQL subscription does.
  const pulls = Array.from({ length: count }, (_, n) => {
    const iterator = pubsub.asyncIterator(`user.${n}`);
    return [iterator, iterator.next()];
  });
  await tellParent((heapUsed() - before) / pulls.length);
}
