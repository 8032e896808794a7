import type { GraphQLSchema } from 'graphql';
import { type Client, createClient } from 'graphql-ws';
import { useServer } from 'graphql-ws/use/ws';
import { createYoga } from 'graphql-yoga';
import type { WebSocketServer } from 'ws';
import type { MongodbPubSub } from '../../../src';
import { useResume } from '../../../src/adapters/yoga';
import { createResumingClient } from '../../../src/client';
import { createSharedSubscribe, withResume } from '../../../src/graphql';

declare const [schema, sockets, pubsub]: [GraphQLSchema, WebSocketServer, MongodbPubSub<{ n: number }>];

useServer(withResume({ schema }, { pubsub }), sockets);
useServer(withResume({ schema, context: (ctx) => ({ url: ctx.extra.request.url }) }, { pubsub }), sockets);
useServer(
  withResume(
    {
      schema,
      context: async ({ connectionParams }) => ({ user: String(connectionParams?.user) }),
      onConnect: ({ extra }) => extra.request.url === '/graphql',
      onNext: (_ctx, _id, _payload, _args, result) => ({ data: result.data }),
      subscribe: createSharedSubscribe({ shareKey: () => 'all' }),
    },
    { pubsub, identify: ({ user }: { user: string }) => user },
  ),
  sockets,
);
// @ts-expect-error: a wrong option of graphql-ws
useServer(withResume({ schema: 'type Query' }, { pubsub }), sockets);
// @ts-expect-error: an object names no user
withResume({ schema }, { pubsub, identify: () => ({ id: 1 }) });

createYoga({ schema, plugins: [useResume({ pubsub })] });

export const client: Client = createResumingClient(createClient({ url: '' }), { onGap: ({ code }) => code.length });
