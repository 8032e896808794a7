import type { GraphiQLProps } from 'graphiql';
import { type ExecutionResult, getOperationAST, OperationTypeNode, parse } from 'graphql';
import { createResumingClient } from 'graphql-mongodb-events/client';
import { CloseCode, type Sink, type SubscribePayload } from 'graphql-ws';
import { createSocketClient, post } from './api';
import { flawOf, hasToken, REFUSED } from './token';

const RETRY_MS = 1000;
const NEEDS_TOKEN = 'This server needs its token. Under Headers, enter { "Authorization": "Bearer <API_TOKEN>" }.';

type Fetcher = GraphiQLProps['fetcher'];

/** Sends queries and mutations over HTTP, and subscriptions over a socket that resumes. */
export const fetcher = (async ({ query, variables, operationName }, { headers = {} } = {}) => {
  const given: Record<string, string> = headers;
  const document = parse(query);
  // Just after a change of tab, GraphiQL still passes the name of the operation in the tab before.
  const chosen = getOperationAST(document) ?? getOperationAST(document, operationName);
  const operation = { query, variables: variables as Record<string, unknown>, operationName: chosen?.name?.value };

  const [, authorization] = Object.entries(given).findLast(([name]) => /^authorization$/i.test(name)) ?? [];
  const flaw = authorization && flawOf(String(authorization));
  if (flaw) return failure(flaw);
  const refusal = authorization || hasToken() ? REFUSED : NEEDS_TOKEN;
  if (chosen?.operation === OperationTypeNode.SUBSCRIPTION)
    return { subscribe: (sink: Sink) => ({ unsubscribe: subscribe(operation, sink, authorization, refusal) }) };
  return post(operation, given).then(
    ({ status, result }) => (status === 401 ? failure(refusal) : result),
    (error: Error) => failure(error.message),
  );
}) satisfies (...args: Parameters<Fetcher>) => unknown as Fetcher;

function subscribe(
  operation: SubscribePayload,
  sink: Sink,
  authorization: string | undefined,
  refusal: string,
): () => void {
  const isRefusal = (event: unknown): boolean => (event as CloseEvent).code === Number(CloseCode.Forbidden);
  // GraphiQL shows only the latest result, so news of the connection is added to that.
  let latest: object = {};
  let isLost = false;
  let hasEnded = false;
  const tell = (connection: string): void => sink.next({ ...latest, connection });
  const socketClient = createSocketClient({
    ...(authorization && { connectionParams: { authorization } }),
    retryAttempts: Infinity,
    shouldRetry: (event) => !isRefusal(event),
    retryWait: () => new Promise((resolve) => setTimeout(resolve, RETRY_MS)),
    on: {
      closed(event) {
        isLost = !hasEnded && !isRefusal(event);
        if (isLost) tell('The server is not reachable. Trying again…');
      },
      connected: () => isLost && tell('Connected again.'),
    },
  });
  const client = createResumingClient(socketClient);

  const end = (result?: object): void => {
    if (hasEnded) return;
    hasEnded = true;
    if (result) sink.next(result);
    sink.complete();
  };
  const stop = client.subscribe<ExecutionResult>(operation, {
    next: (result) => sink.next((latest = result)),
    error(cause) {
      if (Array.isArray(cause)) return end({ errors: cause });
      const { reason, message } = cause as Partial<CloseEvent & Error>;
      end(failure(isRefusal(cause) ? refusal : reason || message || 'The connection has failed.'));
    },
    complete: () => end(),
  });
  return () => {
    hasEnded = true;
    stop();
  };
}

function failure(message: string): object {
  return { errors: [{ message }] };
}
