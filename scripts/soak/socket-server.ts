// One of the processes that serve the sockets. On SIGTERM it shuts down in the less kind order: its pubsub goes first.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { makeExecutableSchema } from '@graphql-tools/schema';
import { withFilter } from 'graphql-subscriptions';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocketServer } from 'ws';
import { MongodbPubSub } from '../../src';
import { batchWrites, createSharedSubscribe, withResume } from '../../src/graphql';
import { childConfig, tellParent } from '../child';
import type { Numbered, ServerConfig } from './sockets';

const { uri, ports, channels } = childConfig<ServerConfig>();
process.once('disconnect', () => process.exit());

const served = await Promise.all(
  channels.map(async (channel, index) => {
    const pubsub = new MongodbPubSub({ uri, ...channel }).on('error', () => {});
    const resolve = ({ writer, n }: Numbered): number[] => [writer, n];
    const subscribe = (): AsyncIterableIterator<Numbered> => pubsub.asyncIterator('numbers');
    const schema = makeExecutableSchema({
      typeDefs: 'type Query { ok: Int } type Subscription { all: [Int], filtered: [Int], generated: [Int] }',
      resolvers: {
        Subscription: {
          all: { subscribe, resolve },
          filtered: { subscribe: withFilter<Numbered>(subscribe, (message) => message!.n % 10 === 0), resolve },
          generated: {
            async *subscribe() {
              for await (const { writer, n } of subscribe()) if (n % 3 === 0) yield { generated: [writer, n] };
            },
          },
        },
      },
    });
    const sockets = new WebSocketServer({ host: '127.0.0.1', port: ports[index] });
    batchWrites(sockets);
    const options = { schema, subscribe: createSharedSubscribe({ shareKey: () => 'everyone' }) };
    const server = useServer(withResume(options, { pubsub }), sockets);
    await once(sockets, 'listening');
    return { pubsub, server };
  }),
);
await tellParent('ready');

await once(process, 'SIGTERM');
await Promise.all(served.map(({ pubsub }) => pubsub.close()));
await sleep(300);
await Promise.all(served.map(async ({ server }) => server.dispose()));
process.exit();
