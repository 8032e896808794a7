import { setTimeout as sleep } from 'node:timers/promises';
import { type Client, createClient } from 'graphql-ws';
import { WebSocket } from 'ws';
import { MongodbPubSub, type PubSubMongoDbOptions } from '../../src';
import { createResumingClient } from '../../src/client';
import { Child } from '../child';
import { freePort } from '../ports';
import { FaultProxy } from '../proxy';
import { causeFaults, drain, killPrimary, seededRandom, type SoakOptions, stepDown } from './faults';

const CLIENTS = 200;
const SERVERS = 3;
const WRITERS = 4;
/** Each field gives the numbers that are multiples of this. */
const FIELDS = Object.entries({ all: 1, filtered: 10, generated: 3 });
const CHANNELS = (['capped', 'change-stream'] as const).map((transport) => ({ transport, channelName: transport }));

export interface Numbered {
  writer: number;
  n: number;
}

export interface ServerConfig {
  uri: string;
  channels: PubSubMongoDbOptions[];
  /** One for each channel. */
  ports: number[];
}

type SocketsReport = Record<
  | 'faults'
  | 'reconnects'
  | 'published'
  | 'rejected'
  | 'delivered'
  | 'lost'
  | 'repeated'
  | 'reordered'
  | 'gaps'
  | 'ended'
  | 'crashed',
  number
>;

interface Reader {
  channel: number;
  step: number;
  /** By writer, then by number. */
  received: boolean[][];
  socket?: WebSocket;
}

/** Resuming clients of both transports follow numbered messages while their sockets, servers and database fail. */
export async function soakSockets(options: SoakOptions): Promise<SocketsReport> {
  const { set, seed, log } = options;
  const report: SocketsReport = {
    ...{ faults: 0, reconnects: 0, published: 0, rejected: 0, delivered: 0 },
    ...{ lost: 0, repeated: 0, reordered: 0, gaps: 0, ended: 0, crashed: 0 },
  };
  const random = seededRandom(seed);
  const pick = (count: number): number => Math.floor(random() * count);
  const uri = set.uri.replace('/?', `/sockets${seed}?`);

  const ports = await Promise.all(Array.from({ length: SERVERS }, () => Promise.all(CHANNELS.map(freePort))));
  const spawn = (index: number): Child => {
    const server = new Child('scripts/soak/socket-server.ts', {
      uri,
      channels: CHANNELS,
      ports: ports[index]!,
    } satisfies ServerConfig);
    void server.exited.then((code) => {
      if (code !== 0 && !server.process.signalCode?.match(/SIGKILL|SIGTERM/)) report.crashed++;
    });
    return server;
  };
  const servers = ports.map((_, index) => spawn(index));
  const restart = (signal: NodeJS.Signals) => async (): Promise<void> => {
    const index = pick(SERVERS);
    servers[index]!.process.kill(signal);
    await servers[index]!.exited;
    await (servers[index] = spawn(index)).next();
  };
  // As a load balancer would, they send each connection to any server, alive or not.
  const balancers = await Promise.all(
    CHANNELS.map((_, channel) => FaultProxy.start(() => ports[pick(SERVERS)]![channel]!)),
  );

  const clients: Client[] = [];
  const follow = (reader: Reader, field: string): Promise<void> => {
    const client = createResumingClient(
      createClient({
        url: `ws://127.0.0.1:${balancers[reader.channel]!.port}`,
        webSocketImpl: WebSocket,
        retryAttempts: Infinity,
        retryWait: () => sleep(random() * 1500),
      }),
      { onGap: ({ code }) => [report.gaps++, log?.(`  gap: ${code}`)], pingIntervalMs: 2000 },
    );
    clients.push(client);
    client.on('connected', (socket) => {
      if (reader.socket) report.reconnects++;
      reader.socket = socket as WebSocket;
    });
    client.subscribe<Record<string, [number, number]>>(
      { query: `subscription { ${field} }` },
      {
        next({ data }) {
          const [writer, n] = data![field]!;
          const received = reader.received[writer]!;
          if (received[n]) report.repeated++;
          else if (n < received.length) report.reordered++;
          received[n] = true;
          report.delivered++;
        },
        error: (error) => [report.ended++, log?.(`  ended: ${JSON.stringify(error)}`)],
        complete: () => report.ended++,
      },
    );
    return new Promise((positioned) => client.on('message', ({ type }) => String(type) === 'next' && positioned()));
  };

  let running = true;
  const writers: MongodbPubSub[] = [];
  const acknowledged = CHANNELS.map(() => Array.from({ length: WRITERS }, (): number[] => []));
  const write = async (channel: number, writer: number): Promise<void> => {
    const pubsub = new MongodbPubSub({ uri, ...CHANNELS[channel] }).on('error', ({ message }) => log?.(`  ${message}`));
    writers.push(pubsub);
    const publish = (n: number): Promise<unknown> =>
      pubsub.publish('numbers', { writer, n }).then(
        () => [acknowledged[channel]![writer]!.push(n), report.published++],
        () => report.rejected++,
      );
    // All write at the same moment, which is when members come to store documents in different orders.
    for (let n = 0; running; await sleep(150 - (Date.now() % 150))) {
      await Promise.all(Array.from({ length: 1 + pick(3) }, () => publish(n++)));
    }
  };

  const readers: Reader[] = [];
  const dropSockets = async (): Promise<void> => {
    for (; running; await sleep(50)) readers[pick(CLIENTS)]!.socket!.terminate();
  };
  const missing = (): number =>
    readers
      .flatMap(({ channel, step, received }) =>
        acknowledged[channel]!.map(
          (numbers, writer) => numbers.filter((n) => n % step === 0 && !received[writer]![n]).length,
        ),
      )
      .reduce((sum, count) => sum + count);

  try {
    await Promise.all(servers.map((server) => server.next()));
    await Promise.all(
      Array.from({ length: CLIENTS }, (_, index) => {
        const [field, step] = FIELDS[index % FIELDS.length]!;
        readers.push({ channel: index % CHANNELS.length, step, received: Array.from({ length: WRITERS }, () => []) });
        return follow(readers[index]!, field);
      }),
    );
    const work = [
      dropSockets(),
      ...acknowledged.flatMap((each, channel) => each.map((_, writer) => write(channel, writer))),
    ];

    report.faults = await causeFaults(
      {
        'killed server': restart('SIGKILL'),
        'graceful restart': restart('SIGTERM'),
        'cut sockets': () => balancers[pick(CHANNELS.length)]!.cut(),
        'half-open sockets': async () => {
          balancers[pick(CHANNELS.length)]!.halfOpen();
          await sleep(3000);
        },
        election: () => stepDown(set),
        'killed primary': () => killPrimary(set),
      },
      options,
    );
    running = false;
    await Promise.all(work);
    await drain(
      () => missing() === 0,
      () => report.delivered,
    );
    return { ...report, lost: missing() };
  } finally {
    running = false;
    for (const client of clients) Promise.resolve(client.dispose()).catch(() => {});
    await Promise.all([...writers.map((each) => each.close()), ...servers.map((server) => server.kill())]);
    await Promise.all(balancers.map((balancer) => balancer.stop()));
  }
}
