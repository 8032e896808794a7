import type { Child } from '../../scripts/child';
import type { Load, PublisherConfig } from '../programs/publisher';
import type { Arrival, SubscriberConfig } from '../programs/subscriber';
import { type Setting, withDatabase, withPrograms } from './case';
import type { EngineConfig } from './engines';
import { percentile } from './measure';

export const MIB = 2 ** 20;

export interface Run extends Pick<EngineConfig, 'engine' | 'transport'>, Pick<Load, 'inFlight' | 'perSecond'> {
  server: string;
  /** With `topics`, a payload is a document of about this size. Without, it is JSON of exactly this size. */
  bytes: number;
  topics?: number;
  /** Processes that share the topics out. Their number must divide that of the topics. */
  readers?: number;
  /** @default 64 MiB */
  channelBytes?: number;
}

export interface Outcome {
  perSecond: number;
  /** With `inFlight` 0, a percentile of the one-way times. */
  latency(fraction: number): number;
}

/** Sends messages from one process to others, and measures them once all are warm. */
export function runMessages({ redisPort, quick }: Setting, run: Run): Promise<Outcome> {
  const { server, engine, transport, bytes, inFlight, perSecond, topics, readers = 1 } = run;
  const { channelBytes = 64 * MIB } = run;
  return withDatabase(server, (uri) =>
    withPrograms(async (start) => {
      const shared = { engine, transport, uri, redisPort, topics, channelBytes };
      const subscribers: Child[] = [];
      for (let reader = 0; reader < readers; reader++) {
        subscribers.push(start('subscriber', { ...shared, reader, readers } satisfies SubscriberConfig));
        // The first makes the channel.
        if (reader === 0) await subscribers[0]!.next();
      }
      const publisher = start('publisher', { ...shared, bytes } satisfies PublisherConfig);
      await Promise.all([publisher, ...subscribers.slice(1)].map((child) => child.next()));

      let published = 0;
      const apply = async (load: Load): Promise<Outcome> => {
        publisher.send(load);
        const { began, total } = await publisher.next<{ began: number; total: number }>();
        const count = total - published;
        published = total;
        for (const subscriber of subscribers) subscriber.send({ total });
        const arrivals = await Promise.all(subscribers.map((subscriber) => subscriber.next<Arrival>()));
        const latencies = arrivals.flatMap((arrival) => arrival.latencies);
        return {
          perSecond: (count * 1000) / (Math.max(...arrivals.map(({ at }) => at)) - began),
          latency: (fraction) => percentile(latencies, fraction),
        };
      };

      // The old package would need a minute to fill its channel, and is measured on one that does not evict yet.
      const fills = !quick && inFlight > 0 && engine !== 'redis' && engine !== 'old';
      const filling = topics ? 2000 : Math.max(inFlight, 64);
      if (fills) await apply({ ms: 0, minCount: channelBytes / bytes, inFlight: filling });
      if (inFlight === 0) await apply({ ms: quick ? 50 : 2000, minCount: 0, inFlight: 1 });
      await apply({ ms: quick ? 50 : 1000, minCount: 0, inFlight, perSecond });
      // A reader that decodes little has a full garbage collection only every few seconds, and the run must span several.
      return apply({ ms: quick ? 100 : topics || bytes > 1000 ? 5000 : 2000, minCount: 0, inFlight, perSecond });
    }),
  );
}
