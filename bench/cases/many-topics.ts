import { type Case, type Setting, sharingRuns } from '../support/case';
import { type Outcome, type Run, runMessages } from '../support/messages';

/** A real server's load: many topics, several processes, and documents with ids and dates. */
export function manyTopicCases(setting: Setting): Case[] {
  const { standalone, replicaSet, quick } = setting;
  const run = (work: Partial<Run>): Promise<Outcome> =>
    runMessages(setting, {
      ...{ engine: 'ours', server: standalone, bytes: 220, topics: 1000, inFlight: 2000, ...work },
      ...(quick && work.readers && { readers: 2 }),
    });

  const throughput = (id: string, title: string, work: Partial<Run>): Case => {
    const rate = (settings: Partial<Run>) => async (): Promise<number> =>
      (await run({ ...work, ...settings })).perSecond;
    return {
      ...{ id, title: `1,000 topics, ${title}`, unit: 'messages/s' },
      contestants: {
        ours: rate({}),
        Redis: rate({ engine: 'redis' }),
        'ours, replica set': rate({ server: replicaSet }),
        'ours, change stream': rate({ server: replicaSet, transport: 'change-stream' }),
      },
    };
  };
  const beside = sharingRuns(() => run({ bystander: true }));
  const latency = (engine: Run['engine']) => async (): Promise<number> =>
    (await run({ engine, readers: 8, inFlight: 0, perSecond: 1000 })).latency(0.99);

  return [
    throughput('topics-1-reader', '1 reader, 2,000 in flight', {}),
    throughput('topics-8-readers', '8 readers, 2,000 in flight', { readers: 8 }),
    throughput('topics-16-in-flight', '8 readers, 16 in flight', { readers: 8, inFlight: 16 }),
    {
      ...{ id: 'topics-bystander', title: "A reader's CPU for a message, by the topics that it wants", unit: 'µs' },
      contestants: { none: beside(({ cpu }) => cpu[1]!), all: beside(({ cpu }) => cpu[0]!) },
    },
    {
      ...{ id: 'topics-latency', title: '8 readers at 1,000 messages a second, 99th percentile latency', unit: 'ms' },
      contestants: { ours: latency('ours'), Redis: latency('redis'), 'last release': latency('release') },
    },
  ];
}
