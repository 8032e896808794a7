// Publishes as the parent asks, and answers with when it began and how many messages it has published in all.
import { setTimeout as sleep } from 'node:timers/promises';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { type EngineConfig, openEngine } from '../support/engines';
import { keepInFlight, now, payloadMaker } from '../support/measure';

export interface Load {
  /** It goes on until both are reached. */
  ms: number;
  minCount: number;
  /** With 0, lone messages that carry their time, with a pause after each. */
  inFlight: number;
}

const { bytes, ...config } = childConfig<EngineConfig & { bytes: number }>();
const engine = await openEngine(config);
const payloadOf = payloadMaker(bytes);
await tellParent('ready');

for (let total = 0; ;) {
  const { ms, minCount, inFlight } = await hearParent<Load>();
  const began = now();
  let timeLeft = true;
  setTimeout(() => (timeLeft = false), ms);
  const publish =
    inFlight > 0
      ? (n: number) => engine.publish('bench', payloadOf(n))
      : (n: number) => engine.publish('bench', payloadOf(n, now())).then(() => sleep(1));
  total += await keepInFlight(Math.max(1, inFlight), (n) => timeLeft || n < minCount, publish);
  await tellParent({ began, total });
}
