import type { Load } from '../programs/publisher';
import { type Case, type Setting, withDatabase, withPrograms } from '../support/case';
import type { EngineConfig } from '../support/engines';
import { percentile } from '../support/measure';

const MIB = 2 ** 20;

interface Run extends Partial<Pick<EngineConfig, 'transport'>> {
  engine: EngineConfig['engine'];
  server: string;
  bytes: number;
  inFlight: number;
  /** A fresh channel is too large to fill. Otherwise it evicts with every write. */
  fresh?: boolean;
  /** @default 64 MiB */
  channelBytes?: number;
  idleTopics?: number;
}

export function messageCases({ standalone, replicaSet, redisPort, quick }: Setting): Case[] {
  /** Messages a second from one process to another, or with `inFlight` 0 their median latency. */
  const run =
    ({ server, inFlight, fresh, channelBytes = 64 * MIB, ...config }: Run) =>
    (): Promise<number> =>
      withDatabase(server, (uri) =>
        withPrograms(async (start) => {
          const shared = { ...config, uri, redisPort, channelBytes: fresh ? 8192 * MIB : channelBytes };
          const subscriber = start('subscriber', shared);
          await subscriber.next();
          const publisher = start('publisher', shared);
          await publisher.next();
          const apply = async (
            load: Load,
          ): Promise<{ began: number; total: number; at: number; latencies: number[] }> => {
            publisher.send(load);
            const published = await publisher.next<{ began: number; total: number }>();
            subscriber.send({ total: published.total });
            return { ...published, ...(await subscriber.next<{ at: number; latencies: number[] }>()) };
          };

          // The old package would need a minute to fill its channel, and is measured on one that does not evict yet.
          const fills = !quick && !fresh && inFlight > 0 && config.engine !== 'redis' && config.engine !== 'old';
          if (fills) await apply({ ms: 0, minCount: channelBytes / config.bytes, inFlight: Math.max(inFlight, 64) });
          if (inFlight === 0) await apply({ ms: quick ? 50 : 2000, minCount: 0, inFlight: 1 });
          const warm = await apply({ ms: quick ? 50 : 1000, minCount: 0, inFlight });
          const { began, total, at, latencies } = await apply({ ms: quick ? 100 : 2000, minCount: 0, inFlight });
          return inFlight === 0 ? percentile(latencies, 0.5) : ((total - warm.total) * 1000) / (at - began);
        }),
      );

  const throughput = (id: string, title: string, work: Omit<Run, 'engine'>, withOld = false): Case => ({
    ...{ id, title, unit: 'messages/s' },
    contestants: {
      ours: run({ ...work, engine: 'ours' }),
      Redis: run({ ...work, engine: 'redis' }),
      ...(withOld && { 'old package': run({ ...work, engine: 'old' }) }),
      'bare driver': run({ ...work, engine: 'bare' }),
    },
  });
  const onReplicaSet = (id: string, title: string, base: Omit<Run, 'engine'>): Case => {
    const work = { ...base, server: replicaSet };
    const { contestants, ...rest } = throughput(id, `${title}, replica set`, work);
    const streamed = run({ ...work, engine: 'ours', transport: 'change-stream' });
    return { ...rest, contestants: { ours: contestants.ours!, 'ours, change stream': streamed, ...contestants } };
  };
  const small = { server: standalone, bytes: 200, inFlight: 2000 };
  const fresh = { ...small, fresh: true };
  // At this rate 64 MiB last a third of a second, and a reader can fall that far behind.
  const large = { ...small, bytes: 20_000, inFlight: 64, channelBytes: 512 * MIB };
  const lone = { ...small, inFlight: 0 };
  return [
    throughput('messages-2000', '200 B, 2,000 in flight', small, true),
    throughput('messages-64', '200 B, 64 in flight', { ...small, inFlight: 64 }, true),
    throughput('messages-1', '200 B, 1 in flight', { ...small, inFlight: 1 }, true),
    throughput('messages-fresh', '200 B, 2,000 in flight, fresh channel', fresh),
    throughput('messages-large', '20 kB, 64 in flight', large),
    onReplicaSet('messages-replica-set', '200 B, 2,000 in flight', small),
    onReplicaSet('messages-replica-set-fresh', '200 B, 2,000 in flight, fresh channel', fresh),
    onReplicaSet('messages-replica-set-large', '20 kB, 64 in flight', large),
    {
      ...{ id: 'latency', title: 'Median latency of a lone message', unit: 'ms' },
      contestants: {
        ours: run({ ...lone, engine: 'ours' }),
        Redis: run({ ...lone, engine: 'redis' }),
        'old package': run({ ...lone, engine: 'old' }),
        'bare driver': run({ ...lone, engine: 'bare-single' }),
      },
    },
    {
      ...{ id: 'idle-topics', title: '200 B, 2,000 in flight, beside idle topics', unit: 'messages/s' },
      contestants: {
        '100,000': run({ ...small, engine: 'ours', idleTopics: 100_000 }),
        none: run({ ...small, engine: 'ours' }),
      },
    },
  ];
}
