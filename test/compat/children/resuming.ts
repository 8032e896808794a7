// A server with resuming on: Yoga over SSE, or graphql-ws 5. It listens on the port that it is given.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { GraphQLError } from 'graphql';
import { useServer } from 'graphql-ws-5/lib/use/ws';
import { createPubSub, createSchema, createYoga } from 'graphql-yoga';
import { WebSocketServer } from 'ws';
import { childConfig } from '../../../scripts/child';
import { createEventTarget, useResume } from '../../../src/adapters/yoga';
import { withResume } from '../../../src/graphql';
import { announce, pubsub } from './serve';

const { port, resume = true } = childConfig<any>();
const yogaPubSub = createPubSub<{ said: [any] }>({ eventTarget: createEventTarget({ pubsub }) });
const resolve = ({ said }: any) => {
  if (said === -1) throw new Error('A secret.');
  if (said === -2) throw new GraphQLError('Shown.', { extensions: { code: 'OWN', http: { status: 400 } } });
  return said;
};
const schema = createSchema({
  typeDefs: 'type Query { ok: Boolean } type Subscription { said: Int, throughYoga: Int }',
  resolvers: {
    Subscription: {
      said: { subscribe: () => pubsub.asyncIterator('said'), resolve },
      throughYoga: { subscribe: () => yogaPubSub.subscribe('said'), resolve },
    },
  },
});

// The user 'hasty' is known only once it has left.
const identify = async ({ request }: any) => {
  const user = request.headers.get('user');
  if (user === 'hasty') await Promise.all([once(request.signal, 'abort'), pubsub.publish('hasty', null)]);
  return user;
};
const yoga = createYoga({
  schema,
  logging: false,
  plugins: resume ? [useResume({ pubsub, identify, positionIntervalMs: 20 })] : [],
});
const server = createServer((request, response) => void yoga(request, response));
useServer(withResume({ schema }, { pubsub }), new WebSocketServer({ server }) as any);
process.once('SIGTERM', () => void pubsub.close());
await once(server.listen(port, '127.0.0.1'), 'listening');
await announce(`http://127.0.0.1:${port}`);
