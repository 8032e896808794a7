import type { IncomingMessage, Server } from 'node:http';
import { type ExecutionArgs, GraphQLError, type GraphQLSchema, parse, validate } from 'graphql';
import type { MongodbPubSub } from 'graphql-mongodb-events';
import { batchWrites, createSharedSubscribe, withResume } from 'graphql-mongodb-events/graphql';
import type { Disposable, ServerOptions, SubscribePayload } from 'graphql-ws';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocketServer } from 'ws';
import { type Config, LIMITS } from './config';
import { hasToken, isOwnOrigin } from './guards';

/** Serves graphql-ws at /graphql. */
export function serveSockets(server: Server, schema: GraphQLSchema, pubsub: MongodbPubSub, config: Config): Disposable {
  const sockets = new WebSocketServer({
    server,
    path: '/graphql',
    maxPayload: LIMITS.requestBytes,
    // At shutdown, a client that has vanished would otherwise get 30 s to answer. The types of ws lack this option.
    ...{ closeTimeout: 2000 },
    // Browsers let any site open a WebSocket to any other.
    verifyClient: ({ req }: { req: IncomingMessage }, done) => done(isOwnOrigin(req, config), 403),
  });
  batchWrites(sockets);
  const options: ServerOptions = {
    onConnect: ({ connectionParams }) => hasToken(connectionParams?.authorization, config),
    onSubscribe: ({ subscriptions }, _id, payload) =>
      Object.keys(subscriptions).length > LIMITS.subscriptionsPerSocket ? [tooMany()] : prepare(schema, payload),
    // No result here depends on who asks. If yours do, return the user's id or role, and give withResume `identify`.
    subscribe: createSharedSubscribe({ shareKey: () => 'everyone' }),
  };
  return useServer(withResume(options, { pubsub }), sockets);
}

/** Left to itself, graphql-ws parses without a limit and answers a syntax error by closing the socket. */
function prepare(schema: GraphQLSchema, payload: SubscribePayload): ExecutionArgs | readonly GraphQLError[] {
  try {
    const document = parse(payload.query, { maxTokens: LIMITS.documentTokens });
    const errors = validate(schema, document);
    if (errors.length > 0) return errors;
    return { schema, document, operationName: payload.operationName, variableValues: payload.variables };
  } catch (error) {
    if (error instanceof GraphQLError) return [error];
    throw error;
  }
}

function tooMany(): GraphQLError {
  const message = `A socket may have ${LIMITS.subscriptionsPerSocket} operations at once. End one, or use a pattern.`;
  return new GraphQLError(message, { extensions: { code: 'TOO_MANY_SUBSCRIPTIONS' } });
}
