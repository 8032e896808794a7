import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { type Client, createClient, type ServerOptions } from 'graphql-ws';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocket, WebSocketServer } from 'ws';
import { cleanUp } from '../support/harness';

/** A graphql-ws server whose context is the client's connection parameters. */
export async function listen(options: ServerOptions<any, any>, prepare?: (server: WebSocketServer) => void) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0, path: '/graphql' });
  prepare?.(server);
  const served = useServer({ context: ({ connectionParams }) => ({ ...connectionParams }), ...options }, server);
  cleanUp(() => served.dispose());
  await once(server, 'listening');
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

export function connectTo(url: string, connectionParams: Record<string, unknown> = {}) {
  const client = createClient({
    url: `${url.replace('http', 'ws')}/graphql`,
    webSocketImpl: WebSocket,
    retryAttempts: 0,
    connectionParams,
  });
  cleanUp(() => Promise.resolve(client.dispose()).catch(() => {}));
  return client;
}

/** Yields each result, and lastly `{ failed }` if the operation or the socket fails. */
export function watch(client: Client, query: string, variables?: Record<string, unknown>, operationName?: string) {
  return new ReadableStream<any>({
    start(results) {
      client.subscribe(
        { query, variables, operationName },
        {
          next: (result) => results.enqueue(result),
          error: (failed) => results.enqueue({ failed }),
          complete: () => {},
        },
      );
    },
  }).values();
}
