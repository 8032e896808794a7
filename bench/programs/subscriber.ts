// Counts messages. When the parent names a total, it answers with the time of reaching it and the latencies so far.
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { type EngineConfig, openEngine } from '../support/engines';
import { Counter, now } from '../support/measure';

const { idleTopics = 0, ...config } = childConfig<EngineConfig & { idleTopics?: number }>();
const engine = await openEngine(config);
const counter = new Counter();
const latencies: number[] = [];
await Promise.all(Array.from({ length: idleTopics }, (_, n) => engine.subscribe(`idle.${n}`, () => {})));
await engine.subscribe('bench', ({ at }) => {
  if (at > 0) latencies.push(now() - at);
  counter.add();
});
await tellParent('ready');

for (;;) {
  const { total } = await hearParent<{ total: number }>();
  await tellParent({ at: await counter.reach(total), latencies: latencies.splice(0) });
}
