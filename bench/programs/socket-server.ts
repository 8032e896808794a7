// A graphql-ws server with one subscription field. It publishes a burst whenever the parent asks.
import { EventEmitter, once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { makeExecutableSchema } from '@graphql-tools/schema';
import { PubSub } from 'graphql-subscriptions';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocketServer } from 'ws';
import { batchWrites, createSharedSubscribe } from '../../dist/graphql.mjs';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { Counter, now, payloadMaker } from '../support/measure';
import { MongodbPubSub } from '../support/ours';

const { uri, engine, sockets } = childConfig<{ uri: string; engine: 'memory' | 'ours' | 'shared'; sockets: number }>();
const pubsub: Pick<PubSub, 'publish' | 'asyncIterableIterator'> =
  engine === 'memory'
    ? new PubSub({ eventEmitter: new EventEmitter().setMaxListeners(0) })
    : new MongodbPubSub({ uri });
const subscribed = new Counter();
const schema = makeExecutableSchema({
  typeDefs: `
    type Query { ok: Boolean }
    type User { id: Int!, name: String! }
    type Order { n: Int!, type: String!, user: User!, text: String! }
    type Subscription { order: Order! }`,
  resolvers: {
    Subscription: {
      order: { subscribe: () => pubsub.asyncIterableIterator('bench'), resolve: (order: unknown) => order },
    },
  },
});

const server = new WebSocketServer({ host: '127.0.0.1', port: 0, backlog: sockets });
if (engine === 'shared') batchWrites(server);
const subscribe = engine === 'shared' ? createSharedSubscribe({ shareKey: () => 'everyone' }) : undefined;
// No keep-alive and no deadline: a burst keeps the event loop from its sockets for seconds.
useServer(
  { schema, connectionInitWaitTimeout: 0, subscribe, onOperation: () => void setImmediate(() => subscribed.add()) },
  server,
  0,
);
await once(server, 'listening');
await tellParent((server.address() as AddressInfo).port);
await subscribed.reach(sockets);
if (pubsub instanceof MongodbPubSub) await pubsub.ready();
await tellParent('ready');

const payloadOf = payloadMaker(200);
for (;;) {
  const { burst } = await hearParent<{ burst: number }>();
  const began = now();
  await Promise.all(Array.from({ length: burst }, (_, n) => pubsub.publish('bench', payloadOf(n))));
  await tellParent(began);
}
