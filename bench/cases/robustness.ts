import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { type Case, measureIn, type Setting } from '../support/case';
import { MongodbPubSub } from '../support/ours';

export function robustnessCases({ standalone, quick }: Setting): Case[] {
  const memory = (role: string, count: number) => (): Promise<number> =>
    measureIn(standalone, 'memory', { role, count: quick ? count / 100 : count });
  return [
    {
      ...{ id: 'failover', title: 'From a new primary to the next delivery', unit: 'ms' },
      contestants: { capped: () => failover('capped'), 'change stream': () => failover('change-stream') },
    },
    {
      ...{ id: 'stalled', title: 'Heap with a stalled consumer', unit: 'MiB', rounds: 1 },
      contestants: {
        'after 3,000,000 messages': memory('stalled', 3_000_000),
        'after 300,000': memory('stalled', 300_000),
      },
    },
    {
      ...{ id: 'subscription-heap', title: 'Heap for each of 100,000 idle subscriptions', unit: 'bytes', rounds: 1 },
      contestants: { ours: memory('idle', 100_000) },
    },
  ];
}

/** Kills the primary, and counts from the moment at which another member called its election. */
async function failover(transport: 'capped' | 'change-stream'): Promise<number> {
  const set = await ReplicaSet.start(3);
  const [reader, writer] = [0, 1].map(() => new MongodbPubSub({ uri: set.uri, transport }).on('error', () => {}));
  try {
    let deliveredAt = NaN;
    await set.healthy();
    const iterator = reader!.asyncIterator('t');
    await reader!.ready();
    await Promise.all([writer!.publish('t', 'before'), iterator.next()]);
    await (await set.primary()).kill();
    await Promise.all([writer!.publish('t', 'after'), iterator.next().then(() => (deliveredAt = Date.now()))]);
    const status = await (await set.primary()).command({ replSetGetStatus: 1 });
    return deliveredAt - (status.electionCandidateMetrics as { lastElectionDate: Date }).lastElectionDate.getTime();
  } finally {
    await Promise.all([reader!.close(), writer!.close()]);
    await set.stop();
  }
}
