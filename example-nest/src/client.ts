// The browser's half.
import { ApolloClient, InMemoryCache } from '@apollo/client';
import { GraphQLWsLink } from '@apollo/client/link/subscriptions';
import { createResumingClient } from 'graphql-mongodb-events/client';
import { type ClientOptions, createClient } from 'graphql-ws';

export function connect(token: string, options: ClientOptions): ApolloClient {
  const socket = createResumingClient(
    createClient({
      connectionParams: { authorization: `Bearer ${token}` },
      retryAttempts: Infinity,
      shouldRetry: () => true,
      retryWait: () => new Promise((resolve) => setTimeout(resolve, 500 + Math.random() * 1000)),
      ...options,
    }),
    { onGap: () => apollo.refetchQueries({ include: 'active' }) },
  );
  const apollo: ApolloClient = new ApolloClient({ link: new GraphQLWsLink(socket), cache: new InMemoryCache() });
  return apollo;
}
