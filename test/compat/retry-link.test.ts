// A link that retries makes a new subscription when the old one has failed.
import { ApolloClient, ApolloLink, gql, InMemoryCache } from '@apollo/client';
import { RetryLink } from '@apollo/client/link/retry';
import { GraphQLWsLink } from '@apollo/client/link/subscriptions';
import { deferred } from '../../src/base/async';
import { follow, QUERY, resumingClient, serve, type Setting } from '../graphql/resume/support';
import { cleanUp, freshDb, open, until } from '../support/harness';

async function setUp(setting: Setting = {}, clientOptions: object = {}) {
  const db = freshDb();
  const state = { user: 'ann', isExpired: false, sockets: [] as any[] };
  const onConnect = ({ extra }: any) => {
    state.sockets.push(extra.socket);
    if (state.isExpired) throw new Error('The token has expired.');
  };
  const { port } = await serve(db, { ...setting, server: { onConnect } });
  const remote = await resumingClient(port, clientOptions, {
    retryAttempts: 0,
    connectionParams: () => ({ user: state.user }),
  });
  const publisher = open(db);
  return { ...remote, state, publish: (value: unknown) => publisher.publish('t', value) };
}

/** Subscribes through a RetryLink, and returns a function that fails the subscription and lets it retry after `meanwhile`. */
async function subscribe({ client, positions, state }: Awaited<ReturnType<typeof setUp>>) {
  let retry = { failed: deferred(), allowed: deferred() };
  const attempts = async () => {
    const { failed, allowed } = retry;
    failed.resolve();
    await allowed.promise;
    return true;
  };
  const link = ApolloLink.from([new RetryLink({ attempts, delay: () => 0 }), new GraphQLWsLink(client)]);
  const values: unknown[] = [];
  const subscription = new ApolloClient({ link, cache: new InMemoryCache() })
    .subscribe<any>({ query: gql(QUERY), fetchPolicy: 'no-cache' })
    .subscribe(({ data, error }) => values.push(error?.message ?? data.feed));
  cleanUp(() => subscription.unsubscribe());
  await until(() => positions() > 0);
  const interrupt = async (fail: () => unknown, meanwhile: () => unknown) => {
    const { failed, allowed } = retry;
    await Promise.all([fail(), failed.promise]);
    await meanwhile();
    retry = { failed: deferred(), allowed: deferred() };
    allowed.resolve();
  };
  return { values, interrupt, expire: () => state.sockets.at(-1).close(4401, 'Unauthorized') };
}

it('delivers what was published while the token was expired and the network was down', async () => {
  const context = await setUp();
  const { publish, state, proxy, gaps } = context;
  const { values, interrupt, expire } = await subscribe(context);
  const logged = jest.spyOn(console, 'error').mockImplementation(() => {});
  cleanUp(() => logged.mockRestore());

  await interrupt(expire, () => ((state.isExpired = true), publish('after 4401')));
  await interrupt(
    () => {},
    () => ((state.isExpired = false), publish('after onConnect threw')),
  );
  await until(() => values.length === 2);
  await interrupt(
    () => proxy.cut(),
    () => publish('after retryAttempts ran out'),
  );
  await publish('last');

  await until(() => values.includes('last'));
  expect([values, gaps]).toEqual([['after 4401', 'after onConnect threw', 'after retryAttempts ran out', 'last'], []]);
});

it('gives another user who signs in neither an error nor the old results', async () => {
  const resolver: Setting['resolver'] = async function* (pubsub, _, { user }) {
    const values = pubsub.asyncIterator('t');
    yield `hello ${user}`;
    yield* values;
  };
  const context = await setUp({ resolver }, { onGap: undefined });
  const { values, interrupt, expire } = await subscribe(context);

  await interrupt(expire, async () => {
    await context.publish('for ann');
    context.state.user = 'bo';
  });
  await until(() => values.length > 1);
  await context.publish('last');

  await until(() => values.length > 2);
  expect(values).toEqual(['hello ann', 'hello bo', 'last']);
});

it('replays nothing, and calls onGap, where the server cannot tell users apart', async () => {
  const context = await setUp({ resume: { identify: undefined } });
  const { values, interrupt, expire } = await subscribe(context);

  await interrupt(expire, () => context.publish('missed'));
  await until(() => context.gaps.length > 0);
  await context.publish('last');

  await until(() => values.length > 0);
  expect([values, context.gaps]).toEqual([['last'], [{ operationName: 'Feed', code: 'MESSAGES_LOST' }]]);
});

it('goes on after a resolver has refused it, and not after the application has stopped it', async () => {
  let isRefusing = false;
  const { client, positions, publish, offline } = await setUp({
    resolver: (pubsub) => {
      if (isRefusing) throw new Error('The token has expired.');
      return pubsub.asyncIterator('t');
    },
  });
  const refused = follow(client);
  await until(() => positions() > 0);
  isRefusing = true;
  await offline(() => publish('missed'));
  await until(() => refused.errors.length > 0);
  const again = follow(client);
  await until(() => again.completed);
  isRefusing = false;

  const retried = follow(client);
  await publish('last');
  expect(await retried.before()).toEqual(['missed']);

  retried.stop();
  await publish('unwanted');
  const before = positions();
  const fresh = follow(client);
  await until(() => positions() > before);
  await publish('last');
  expect(await fresh.before()).toEqual([]);
});

it('reports a gap, and does not fail again, after a message that made the resolver throw', async () => {
  const { client, positions, publish, gaps } = await setUp({
    resolver: async function* (pubsub) {
      for await (const value of pubsub.asyncIterator('t')) yield JSON.parse(value);
    },
  });
  const first = follow(client);
  await until(() => positions() > 0);
  await publish('{');
  await until(() => first.errors.length > 0);

  const second = follow(client);
  await until(() => gaps.length > 0);
  await publish('"last"');

  expect(await second.before()).toEqual([]);
});

it('starts anew with a warning where there is neither identify nor onGap', async () => {
  const context = await setUp({ resume: { identify: undefined } }, { onGap: undefined });
  const { values, interrupt, expire } = await subscribe(context);
  const warn = jest.spyOn(console, 'warn').mockImplementation(() => {});
  cleanUp(() => warn.mockRestore());

  await interrupt(expire, () => context.publish('missed'));
  await until(() => context.positions() > 1);
  await context.publish('last');

  await until(() => values.length > 0);
  expect([values, warn.mock.calls]).toEqual([['last'], [[expect.stringContaining('may have missed results')]]]);
});
