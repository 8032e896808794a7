import type { Case, Setting } from '../support/case';
import { MIB, type Run, runMessages } from '../support/messages';

export function messageCases(setting: Setting): Case[] {
  const { standalone, replicaSet } = setting;
  /** Messages a second from one process to another, or with `inFlight` 0 their median latency. */
  const run = (work: Run) => async (): Promise<number> => {
    const outcome = await runMessages(setting, work);
    return work.inFlight === 0 ? outcome.latency(0.5) : outcome.perSecond;
  };

  const throughput = (id: string, title: string, work: Omit<Run, 'engine'>, withOld = false): Case => ({
    ...{ id, title, unit: 'messages/s' },
    contestants: {
      ours: run({ ...work, engine: 'ours' }),
      Redis: run({ ...work, engine: 'redis' }),
      ...(withOld && {
        'last release': run({ ...work, engine: 'release' }),
        'old package': run({ ...work, engine: 'old' }),
      }),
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
