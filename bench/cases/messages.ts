import type { Case, Setting } from '../support/case';
import { MIB, type Run, runMessages } from '../support/messages';

type Work = Omit<Run, 'engine'>;

export function messageCases(setting: Setting): Case[] {
  const { standalone, replicaSet, quick } = setting;
  const rate = (work: Work, engine: Run['engine'], transport?: Run['transport']) => async (): Promise<number> =>
    (await runMessages(setting, { ...work, engine, transport })).perSecond;
  const latency = (work: Work, engine: Run['engine'], fraction: number) => async (): Promise<number> =>
    (await runMessages(setting, { ...work, engine })).latency(fraction);

  const throughput = (id: string, title: string, work: Work, { bothTransports = false } = {}): Case => ({
    ...{ id, title, unit: 'messages/s' },
    contestants: {
      ours: rate(work, 'ours'),
      ...(bothTransports && { 'ours, change stream': rate(work, 'ours', 'change-stream') }),
      Redis: rate(work, 'redis'),
      'bare driver': rate(work, 'bare'),
    },
  });
  const onStandalone = (id: string, title: string, base: Work): Case => {
    const work = { ...base, server: standalone };
    return {
      ...{ id: `${id}-standalone`, title: `${title}, standalone`, unit: 'messages/s' },
      contestants: {
        ours: rate(work, 'ours'),
        'last release': rate(work, 'release'),
        'old package': rate(work, 'old'),
        'bare driver': rate(work, 'bare'),
      },
    };
  };
  const small = { server: replicaSet, bytes: 200, inFlight: 2000 };
  // At this rate 64 MiB last about a second, and a reader can fall that far behind.
  const large = { ...small, bytes: 20_000, inFlight: 64, channelBytes: 128 * MIB };
  const lone = { ...small, inFlight: 0 };
  // A real server's load: many topics, several processes, and documents with ids and dates.
  const topics = { ...small, bytes: 220, topics: 1000 };
  const readers = { ...topics, readers: quick ? 2 : 8 };
  const steady = { ...readers, inFlight: 0, perSecond: 1000 };
  return [
    throughput('topics-1-reader', '1,000 topics, 1 reader, 2,000 in flight', topics),
    throughput('topics-8-readers', '1,000 topics, 8 readers, 2,000 in flight', readers, { bothTransports: true }),
    throughput('topics-16-in-flight', '1,000 topics, 8 readers, 16 in flight', { ...readers, inFlight: 16 }),
    throughput('messages-2000', 'One topic, 2,000 in flight', small),
    throughput('messages-1', 'One topic, 1 in flight', { ...small, inFlight: 1 }),
    throughput('messages-large', '20 kB, 64 in flight', large),
    {
      ...{ id: 'latency', title: 'Median latency of a lone message', unit: 'ms' },
      contestants: {
        ours: latency(lone, 'ours', 0.5),
        Redis: latency(lone, 'redis', 0.5),
        'bare driver': latency(lone, 'bare-single', 0.5),
      },
    },
    {
      ...{ id: 'topics-latency', title: '8 readers at 1,000 messages a second, 99th percentile latency', unit: 'ms' },
      contestants: {
        ours: latency(steady, 'ours', 0.99),
        Redis: latency(steady, 'redis', 0.99),
        'bare driver': latency(steady, 'bare', 0.99),
      },
    },
    onStandalone('messages-2000', 'One topic, 2,000 in flight', small),
    onStandalone('messages-1', 'One topic, 1 in flight', { ...small, inFlight: 1 }),
  ];
}
