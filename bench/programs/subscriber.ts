// Counts its share of the messages. When the parent names how many were published, it answers once it has all of its own.
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { type EngineConfig, openEngine } from '../support/engines';
import { Counter, now, type Payload, topicNames } from '../support/measure';

export interface SubscriberConfig extends EngineConfig {
  topics: number | undefined;
  /** It has every `readers`th topic, from this one on. */
  reader: number;
  readers: number;
}

export interface Arrival {
  at: number;
  /** Since the last answer. */
  latencies: number[];
}

const { topics, reader, readers, ...config } = childConfig<SubscriberConfig>();
const engine = await openEngine(config);
const counter = new Counter();
const latencies: number[] = [];
const onMessage = ({ at }: Payload): void => {
  if (at > 0) latencies.push(now() - at);
  counter.add();
};
const own = topicNames(topics).filter((_, n) => n % readers === reader);
await Promise.all(own.map((topic) => engine.subscribe(topic, onMessage)));
await tellParent('ready');

for (;;) {
  const { total } = await hearParent<{ total: number }>();
  const at = await counter.reach(Math.ceil((total - reader) / readers));
  await tellParent({ at, latencies: latencies.splice(0) } satisfies Arrival);
}
