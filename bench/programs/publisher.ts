// Publishes as the parent asks, and answers with when it began and how many messages it has published in all.
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { type EngineConfig, openEngine } from '../support/engines';
import { documentMaker, keepInFlight, now, payloadMaker, topicNames } from '../support/measure';

export interface PublisherConfig extends EngineConfig {
  bytes: number;
  topics: number | undefined;
}

export interface Load {
  /** It goes on until both are reached. */
  ms: number;
  minCount: number;
  /** With 0, messages carry their time. They go at `perSecond`, or else one by one with a pause after each. */
  inFlight: number;
  perSecond?: number | undefined;
}

const { bytes, topics, ...config } = childConfig<PublisherConfig>();
const engine = await openEngine(config);
const payloadOf = topics ? documentMaker() : payloadMaker(bytes);
const names = topicNames(topics);
let total = 0;
const publish = (at?: number): Promise<unknown> => engine.publish(names[total % names.length]!, payloadOf(total++, at));

async function atRate(perSecond: number, ms: number): Promise<void> {
  const began = now();
  const sent: Promise<unknown>[] = [];
  for (let elapsed = 0; elapsed < ms; elapsed = now() - began) {
    while (sent.length < (elapsed * perSecond) / 1000) sent.push(publish(now()));
    await sleep(1);
  }
  await Promise.all(sent);
}

await tellParent('ready');
for (;;) {
  const { ms, minCount, inFlight, perSecond } = await hearParent<Load>();
  const began = now();
  let timeLeft = true;
  setTimeout(() => (timeLeft = false), ms);
  const send = inFlight > 0 ? () => publish() : () => publish(now()).then(() => sleep(1));
  if (perSecond) await atRate(perSecond, ms);
  else await keepInFlight(Math.max(1, inFlight), (n) => timeLeft || n < minCount, send);
  await tellParent({ began, total });
}
