import { MongoClient } from 'mongodb';
import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { type Case, measureIn, type Setting, withDatabase } from '../support/case';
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
      ...{ id: 'resume', title: 'Documents read when clients resume from recent cursors', unit: 'documents' },
      contestants: { '1,000 clients': () => resume(standalone, 1000), '1 client': () => resume(standalone, 1) },
    },
    {
      ...{ id: 'stalled', title: 'Heap with a stalled consumer', unit: 'MiB', rounds: 1 },
      contestants: {
        'after 10,000,000 messages': memory('stalled', 10_000_000),
        'after 1,000,000': memory('stalled', 1_000_000),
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

/** The clients left at different points of the last 1,000 messages, and come back one after the other. */
function resume(server: string, clients: number): Promise<number> {
  return withDatabase(server, async (uri) => {
    const writer = new MongodbPubSub({ uri });
    const live = writer.messages('t');
    const cursors: string[] = [];
    for (let n = 0; n < 3000; n++) {
      await writer.publish('t', n);
      cursors.push(((await live.next()).value as { cursor: string }).cursor);
    }
    await writer.close();

    const client = new MongoClient(uri);
    const returned = async (): Promise<number> =>
      ((await client.db().command({ serverStatus: 1 })) as { metrics: { document: { returned: number } } }).metrics
        .document.returned;
    const pubsub = new MongodbPubSub({ connectionDb: client.db() });
    await pubsub.subscribe('other', () => {});
    const before = await returned();
    for (let n = 0; n < clients; n++) {
      const missed = 1 + ((499 + n * 617) % 1000);
      let last: unknown;
      for await (last of pubsub.asyncIterator('t', { after: cursors.at(-1 - missed) })) if (last === 2999) break;
    }
    const reads = (await returned()) - before;
    await pubsub.close();
    await client.close();
    return reads;
  });
}
