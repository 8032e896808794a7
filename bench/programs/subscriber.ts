// Counts its share of the messages. When the parent names how many were published, it answers once it has all of its own.
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { type EngineConfig, openEngine } from '../support/engines';
import { Counter, now, type Payload, topicNames } from '../support/measure';

export interface SubscriberConfig extends EngineConfig {
  topics: number | undefined;
  idleTopics: number | undefined;
  /** It has every `readers`th topic, from this one on. One beyond the last reader has none. */
  reader: number;
  readers: number;
}

export interface Arrival {
  at: number;
  /** Since the last answer. CPU time is in microseconds. */
  latencies: number[];
  cpu: number;
}

const { topics, idleTopics = 0, reader, readers, ...config } = childConfig<SubscriberConfig>();
const engine = await openEngine(config);
const counter = new Counter();
const latencies: number[] = [];
const onMessage = ({ at }: Payload): void => {
  if (at > 0) latencies.push(now() - at);
  counter.add();
};
const own = topicNames(topics).filter((_, n) => n % readers === reader);
await Promise.all(Array.from({ length: idleTopics }, (_, n) => engine.subscribe(`idle.${n}`, () => {})));
await Promise.all(own.map((topic) => engine.subscribe(topic, onMessage)));
let onEnd = (): void => {};
if (own.length === 0) await engine.subscribe('end', () => onEnd());
await tellParent('ready');

/** A reader that wants nothing has passed all when it gets a message that it publishes last. */
function passAll(): Promise<number> {
  return new Promise((resolve, reject) => {
    onEnd = () => resolve(now());
    engine.publish('end', { n: 0, at: 0 }).catch(reject);
  });
}

for (;;) {
  const before = process.cpuUsage();
  const { total } = await hearParent<{ total: number }>();
  const at = await (own.length > 0 ? counter.reach(Math.ceil((total - reader) / readers)) : passAll());
  const { user, system } = process.cpuUsage(before);
  await tellParent({ at, latencies: latencies.splice(0), cpu: user + system } satisfies Arrival);
}
