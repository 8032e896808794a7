// One of the processes that relay changes and the outbox, and serve both to sockets.
import { once } from 'node:events';
import { makeExecutableSchema } from '@graphql-tools/schema';
import { useServer } from 'graphql-ws/use/ws';
import { MongoClient } from 'mongodb';
import { WebSocketServer } from 'ws';
import { MongodbPubSub, Scheduler } from '../../src';
import { publishChanges } from '../../src/changes';
import { withResume } from '../../src/graphql';
import { childConfig, tellParent } from '../child';

const { uri, port, leaseMs } = childConfig<{ uri: string; port: number; leaseMs: number }>();
process.once('disconnect', () => process.exit());

const db = new MongoClient(uri).db();
const pubsub = new MongodbPubSub({ connectionDb: db }).on('error', () => {});
await new Scheduler({ pubsub }).on('error', () => {}).start();
await publishChanges(db.collection('writes'), {
  ...{ pubsub, leaseMs, name: 'writes', topic: 'changes' },
  payload: ({ id, operation }) => `${id} ${operation}`,
  onGap: () => pubsub.publish('changes', 'gap'),
});

const field = (topic: string): object => ({ subscribe: () => pubsub.asyncIterator(topic), resolve: String });
const schema = makeExecutableSchema({
  typeDefs: 'type Query { ok: Int } type Subscription { changes: String, outbox: String }',
  resolvers: { Subscription: { changes: field('changes'), outbox: field('outbox') } },
});
const sockets = new WebSocketServer({ host: '127.0.0.1', port });
useServer(withResume({ schema }, { pubsub }), sockets);
await once(sockets, 'listening');
await tellParent('ready');
