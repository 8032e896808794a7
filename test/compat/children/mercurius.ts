import Fastify from 'fastify';
import mercurius from 'mercurius';
import { createMercuriusPubSub } from '../../../src/adapters/mercurius';
import { announce, pubsub } from './serve';

const app = Fastify();
await app.register(mercurius, {
  schema: `
    type Query { ok: Boolean }
    type Mutation { say(room: String!, n: Int!): Boolean }
    type Subscription { said(rooms: [String!]!, pattern: Boolean): Int }`,
  resolvers: {
    Mutation: { say: (_, { room, n }, context) => context.pubsub.publish({ topic: room, payload: { said: n } }) },
    Subscription: {
      said: { subscribe: (_, { rooms, pattern }, context: any) => context.pubsub.subscribe(rooms, { pattern }) },
    },
  },
  subscription: { pubsub: createMercuriusPubSub({ pubsub }) },
});
await announce(await app.listen({ host: '127.0.0.1', port: 0 }));
