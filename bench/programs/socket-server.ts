// A graphql-ws server with one subscription field. It publishes a burst when asked.
import { EventEmitter, once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { makeExecutableSchema } from '@graphql-tools/schema';
import { PubSub } from 'graphql-subscriptions';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocketServer } from 'ws';
import type * as Graphql from '../../dist/graphql.mjs';
import type * as Root from '../../dist/index.mjs';
import { childConfig, hearParent, tellParent } from '../../scripts/child';
import { unpackRelease } from '../../scripts/release';
import { Counter, now, payloadMaker } from '../support/measure';

export interface ServerSetting {
  /** `'release'` is the last release of this library. */
  engine: 'memory' | 'ours' | 'release';
  shared?: boolean;
  resume?: boolean;
  transport?: 'capped' | 'change-stream';
}

const { uri, engine, shared, resume, transport, sockets } = childConfig<
  ServerSetting & { uri: string; sockets: number }
>();
const build = engine === 'release' ? unpackRelease('last') : '../../dist';
const { MongodbPubSub } = (await import(`${build}/index.mjs`)) as typeof Root;
const { batchWrites, createSharedSubscribe, withResume } = (await import(`${build}/graphql.mjs`)) as typeof Graphql;

const ours = engine === 'memory' ? undefined : new MongodbPubSub({ uri, transport });
const pubsub: Pick<PubSub, 'publish' | 'asyncIterableIterator'> =
  ours ?? new PubSub({ eventEmitter: new EventEmitter().setMaxListeners(0) });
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
if (shared) batchWrites(server);
const subscribe = shared ? createSharedSubscribe({ shareKey: () => 'everyone' }) : undefined;
// No keep-alive and no deadline: a burst keeps the event loop from its sockets for seconds.
const options = {
  schema,
  subscribe,
  connectionInitWaitTimeout: 0,
  context: ({ connectionParams }: { connectionParams?: object }) => ({ ...connectionParams }),
  onOperation: () => void setImmediate(() => subscribed.add()),
};
useServer(
  resume ? withResume(options, { pubsub: ours!, identify: ({ user }: { user: number }) => user }) : options,
  server,
  0,
);
await once(server, 'listening');
await tellParent((server.address() as AddressInfo).port);
await subscribed.reach(sockets);
await ours?.ready();
await tellParent('ready');

const payloadOf = payloadMaker(200);
for (;;) {
  const { burst } = await hearParent<{ burst: number }>();
  const began = now();
  await Promise.all(Array.from({ length: burst }, (_, n) => pubsub.publish('bench', payloadOf(n))));
  await tellParent(began);
}
