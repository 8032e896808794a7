import { setTimeout as sleep } from 'node:timers/promises';
import { type Client, createClient } from 'graphql-ws';
import { type Db, MongoClient } from 'mongodb';
import { WebSocket } from 'ws';
import { MongodbPubSub } from '../../src';
import { createResumingClient } from '../../src/client';
import { Child } from '../child';
import { freePort } from '../ports';
import { FaultProxy } from '../proxy';
import {
  causeFaults,
  drain,
  type Faults,
  killPrimary,
  rollBack,
  seededRandom,
  type SoakOptions,
  stepDown,
} from './faults';

const CLIENTS = 20;
const SERVERS = 3;
const WRITERS = 3;
const LEASE_MS = 1500;
const FIELDS = ['changes', 'outbox'] as const;

type Counts = Record<'lost' | 'repeated' | 'reordered' | 'uncommitted', number>;
type ChangesReport = Counts &
  Record<'faults' | 'committed' | 'aborted' | 'delivered' | 'gaps' | 'ended' | 'crashed', number>;

/** Compares what one client has received with the writes that were committed, in their order. */
export function compare(committed: string[], received: string[]): Counts {
  const places = new Map(committed.map((each, place) => [each, place]));
  const seen = [...new Set(received)];
  const known = seen.flatMap((each) => places.get(each) ?? []);
  return {
    lost: committed.length - known.length,
    repeated: received.length - seen.length,
    reordered: known.filter((place, index) => place < known[index - 1]!).length,
    uncommitted: seen.length - known.length,
  };
}

/**
 * Transactions insert and update a document and publish a message, and a fifth of them abort. Resuming sockets follow the
 * feed of changes and those messages, while relays, sockets and the database fail.
 */
export async function soakChanges(options: SoakOptions): Promise<ChangesReport> {
  const { set, seed, log } = options;
  const report = { faults: 0, aborted: 0, delivered: 0, gaps: 0, ended: 0, crashed: 0 };
  const random = seededRandom(seed);
  const pick = (count: number): number => Math.floor(random() * count);
  const uri = set.uri.replace('/?', `/changes${seed}?`);
  const db = new MongoClient(uri).db();
  const writes = await db.createCollection<{ _id: string; isUpdated?: true }>('writes');

  const ports = await Promise.all(Array.from({ length: SERVERS }, freePort));
  const spawn = (index: number): Child => {
    const server = new Child('scripts/soak/changes-server.ts', { uri, port: ports[index], leaseMs: LEASE_MS });
    void server.exited.then(() => server.process.signalCode === 'SIGKILL' || report.crashed++);
    return server;
  };
  const servers = ports.map((_, index) => spawn(index));
  const balancer = await FaultProxy.start(() => ports[pick(SERVERS)]!);
  const faults: Faults = {
    'cut sockets': () => balancer.cut(),
    election: () => stepDown(set),
    'killed primary': () => killPrimary(set),
    rollback: () => rollBack(set),
  };
  for (const index of ports.keys()) {
    faults[`SIGKILL ${index}`] = async () => {
      await servers[index]!.kill();
      await (servers[index] = spawn(index)).next();
    };
    faults[`SIGSTOP ${index}`] = async () => {
      servers[index]!.process.kill('SIGSTOP');
      await sleep(LEASE_MS * (1.1 + random()));
      servers[index]!.process.kill('SIGCONT');
    };
  }

  const clients: Client[] = [];
  const readers = Array.from({ length: CLIENTS }, (_, index) => ({
    field: FIELDS[index % 2]!,
    received: [] as string[],
  }));
  const follow = ({ field, received }: (typeof readers)[number]): Promise<void> => {
    const url = `ws://127.0.0.1:${balancer.port}`;
    const client = createResumingClient(
      createClient({ url, webSocketImpl: WebSocket, retryAttempts: Infinity, retryWait: () => sleep(random() * 1500) }),
      { onGap: () => report.gaps++, pingIntervalMs: 2000 },
    );
    clients.push(client);
    client.subscribe<Record<string, string>>(
      { query: `subscription { ${field} }` },
      {
        next: ({ data }) =>
          data![field] === 'gap' ? report.gaps++ : [received.push(data![field]!), report.delivered++],
        error: (error) => [report.ended++, log?.(`  ended: ${JSON.stringify(error)}`)],
        complete: () => report.ended++,
      },
    );
    return new Promise((positioned) => client.on('message', ({ type }) => String(type) === 'next' && positioned()));
  };

  let running = true;
  const write = async (writer: number): Promise<void> => {
    for (let n = 0; running;) {
      // Each lives for a short while, so the outbox's lease keeps passing from one process to the next.
      const pubsub = new MongodbPubSub({ connectionDb: db }).on('error', ({ message }) => log?.(`  ${message}`));
      for (const last = n + 20; n < last && running; await sleep(30)) {
        const _id = `${writer}.${n++}`;
        const transact = db.client.withSession((session) =>
          session.withTransaction(async () => {
            await writes.insertOne({ _id }, { session });
            await pubsub.publish('outbox', `${_id} insert`, { session });
            await writes.updateOne({ _id }, { $set: { isUpdated: true } }, { session });
            await pubsub.publish('outbox', `${_id} update`, { session });
            if (random() < 0.2) throw new Error('It aborts.');
          }),
        );
        await transact.catch(() => report.aborted++);
      }
      await pubsub.close();
    }
  };

  try {
    await Promise.all(servers.map((server) => server.next()));
    await Promise.all(readers.map(follow));
    const work = Array.from({ length: WRITERS }, (_, writer) => write(writer));
    report.faults = await causeFaults(faults, options);
    running = false;
    await Promise.all(work);
    const committed = await committedWrites(db);
    const count = (kind: keyof Counts): number =>
      readers.reduce((sum, { received }) => sum + compare(committed, received)[kind], 0);
    await drain(
      () => count('lost') === 0,
      () => report.delivered,
    );
    const counts = { lost: count('lost'), repeated: count('repeated'), reordered: count('reordered') };
    return { ...report, committed: committed.length, ...counts, uncommitted: count('uncommitted') };
  } finally {
    running = false;
    for (const client of clients) Promise.resolve(client.dispose()).catch(() => {});
    await Promise.all([balancer.stop(), db.client.close(), ...servers.map((server) => server.kill())]);
  }
}

/** From the oplog itself, which has each transaction as one entry. */
async function committedWrites(db: Db): Promise<string[]> {
  const namespace = `${db.databaseName}.writes`;
  const pipeline = [
    { $match: { 'o.applyOps.ns': namespace } },
    { $unwind: '$o.applyOps' },
    { $replaceWith: '$o.applyOps' },
    { $match: { ns: namespace } },
  ];
  type Entry = { op: string; o: { _id: string }; o2: { _id: string } };
  const entries = await db.client.db('local').collection('oplog.rs').aggregate<Entry>(pipeline).toArray();
  return entries.map(({ op, o, o2 }) => (op === 'i' ? `${o._id} insert` : `${o2._id} update`));
}
