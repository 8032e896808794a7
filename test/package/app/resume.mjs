// A subscription that is dropped and resumed, on whichever graphql is installed. The pubsub is of the other build.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { GraphQLInt, GraphQLObjectType, GraphQLSchema } from 'graphql';
import { createResumingClient } from 'graphql-mongodb-events/client';
import { createSharedSubscribe, withResume } from 'graphql-mongodb-events/graphql';
import { createClient } from 'graphql-ws';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocket, WebSocketServer } from 'ws';

const { MongodbPubSub } = createRequire(import.meta.url)('graphql-mongodb-events');

async function serve(options) {
  const pubsub = new MongodbPubSub({ uri: process.argv[2] });
  async function* subscribe() {
    yield* pubsub.asyncIterator('n');
  }
  const schema = new GraphQLSchema({
    query: new GraphQLObjectType({ name: 'Query', fields: { n: { type: GraphQLInt } } }),
    subscription: new GraphQLObjectType({ name: 'Subscription', fields: { n: { type: GraphQLInt, subscribe } } }),
  });
  const sockets = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  const served = useServer(withResume({ schema, ...options }, { pubsub }), sockets);
  await once(sockets, 'listening');
  return { pubsub, served, url: `ws://127.0.0.1:${sockets.address().port}` };
}

const [first, second] = [await serve(), await serve({ subscribe: createSharedSubscribe({ shareKey: () => 'all' }) })];
let { url } = first;
const client = createResumingClient(
  createClient({ url: () => url, webSocketImpl: WebSocket, retryWait: async () => {} }),
);
const positioned = new Promise((resolve) => client.on('message', ({ type }) => type === 'next' && resolve()));
const results = client.iterate({ query: 'subscription { n }' });
const assertNext = async (n) => assert.deepEqual((await results.next()).value, { data: { n } });

await positioned;
await second.pubsub.publish('n', { n: 1 });
await assertNext(1);

url = second.url;
await first.pubsub.close();
await second.pubsub.publish('n', { n: 2 });
await assertNext(2);

client.terminate();
await second.pubsub.publish('n', { n: 3 });
await assertNext(3);

await client.dispose();
await second.pubsub.close();
await Promise.all([first.served.dispose(), second.served.dispose()]);
console.log('done');
