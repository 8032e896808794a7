import { setTimeout as sleep } from 'node:timers/promises';
import { MongoClient } from 'mongodb';
import { MongodbPubSub } from '../../src';
import { FaultProxy } from '../proxy';
import { causeFaults, drain, killPrimary, rollBack, seededRandom, type SoakOptions, stepDown } from './faults';

const WRITERS = 4;
const READERS = 2;
const TRANSPORTS = ['capped', 'change-stream'] as const;

type Topics = { numbers: { writer: number; n: number } };

interface MessagesReport {
  faults: number;
  published: number;
  rejected: number;
  delivered: number;
  lost: number;
  repeated: number;
  reordered: number;
  gaps: number;
}

/** On each transport, four writers publish numbered messages to two readers while servers and connections fail. */
export async function soakMessages(options: SoakOptions): Promise<MessagesReport> {
  const { set, seed } = options;
  const report: MessagesReport = {
    faults: 0,
    published: 0,
    rejected: 0,
    delivered: 0,
    lost: 0,
    repeated: 0,
    reordered: 0,
    gaps: 0,
  };
  const proxy = await FaultProxy.start();
  const direct = new MongoClient(set.uri);
  const instances: MongodbPubSub<Topics>[] = [];
  const open = (transport: (typeof TRANSPORTS)[number], pack?: boolean): MongodbPubSub<Topics> => {
    // Small enough to be full, and so evicting, for most of a long run.
    const channel = { channelName: transport, channelOptions: { size: 16 * 2 ** 20 } };
    const uri = proxy.route(set.uri).replace('/?', `/messages${seed}?`);
    const pubsub = new MongodbPubSub<Topics>({ uri, transport, pack, ...channel });
    instances.push(pubsub.on('error', ({ message }) => options.log?.(`  ${message}`)).on('gap', () => report.gaps++));
    return pubsub;
  };

  let writing = true;
  const random = seededRandom(seed);
  const write = async (pubsub: MongodbPubSub<Topics>, writer: number, acknowledged: boolean[]): Promise<void> => {
    const publish = async (n: number): Promise<void> => {
      acknowledged[n] = await pubsub.publish('numbers', { writer, n }).then(
        () => true,
        () => false,
      );
      report[acknowledged[n] ? 'published' : 'rejected']++;
    };
    for (let n = 0; writing; await sleep(random() * 40)) {
      await Promise.all(Array.from({ length: 1 + Math.floor(random() * 20) }, () => publish(n++)));
    }
  };

  const tallies: { acknowledged: boolean[]; received: boolean[] }[] = [];
  const writers: Promise<void>[] = [];
  const missing = (): number =>
    tallies.reduce(
      (sum, { acknowledged, received }) => sum + acknowledged.filter((ok, n) => ok && !received[n]).length,
      0,
    );
  try {
    for (const transport of TRANSPORTS) {
      const acknowledged = Array.from({ length: WRITERS }, (): boolean[] => []);
      for (let reader = 0; reader < READERS; reader++) {
        const own = acknowledged.map((each) => ({ acknowledged: each, received: [] as boolean[] }));
        tallies.push(...own);
        await open(transport).subscribe('numbers', ({ writer, n }) => {
          const { received } = own[writer]!;
          if (received[n]) report.repeated++;
          else if (n < received.length) report.reordered++;
          received[n] = true;
          report.delivered++;
        });
      }
      writers.push(...acknowledged.map((each, writer) => write(open(transport, writer % 2 === 0), writer, each)));
    }

    report.faults = await causeFaults(
      {
        election: () => stepDown(set),
        'killed primary': () => killPrimary(set),
        rollback: () => rollBack(set),
        'killed cursors': () => killCursors(direct, `messages${seed}`),
        'cut connections': async () => {
          proxy.cut({ refuse: true });
          await sleep(random() * 1000);
          proxy.restore();
        },
        'half-open connections': async () => {
          const { delivered } = report;
          proxy.halfOpen();
          await sleep(1000);
          await drain(
            () => report.delivered > delivered + 2000,
            () => report.delivered,
          );
        },
      },
      options,
    );
    writing = false;
    await Promise.all(writers);
    await drain(
      () => missing() === 0,
      () => report.delivered,
    );
    return { ...report, lost: missing() };
  } finally {
    writing = false;
    await Promise.all([...instances, direct].map((each) => each.close()));
    await proxy.stop();
  }
}

async function killCursors(client: MongoClient, database: string): Promise<void> {
  for (const collection of TRANSPORTS) {
    const $match = { ns: `${database}.${collection}`, 'cursor.tailable': true };
    const found = client
      .db('admin')
      .aggregate<{ cursor: { cursorId: unknown } }>([{ $currentOp: { idleCursors: true } }, { $match }], {
        promoteLongs: false,
      });
    const cursors = (await found.toArray()).map(({ cursor }) => cursor.cursorId);
    if (cursors.length > 0) await client.db(database).command({ killCursors: collection, cursors });
  }
}
