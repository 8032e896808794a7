import { makeExecutableSchema } from '@graphql-tools/schema';
import DataLoader from 'dataloader';
import { GraphQLError } from 'graphql';
import { createSharedSubscribe, type SharedSubscribeOptions, withResume } from '../../../src/graphql';
import { failure, freshDb, next, open, until } from '../../support/harness';
import { follow, isPosition, resumingClient } from '../resume/support';
import { connectTo, listen, watch } from '../sockets';

/** A server whose `feed` loads a user twice for each event. */
async function setUp(options: (withLoader: (context: object) => object) => SharedSubscribeOptions, resumes = false) {
  const db = freshDb();
  const pubsub = open(db);
  const users = db.collection<{ _id: number; name: string }>('users');
  const counts = { contexts: 0, queries: 0 };
  const newLoader = () =>
    new DataLoader<number, string>(async (ids) => {
      counts.queries++;
      const found = await users.find({ _id: { $in: [...ids] } }).toArray();
      return ids.map((id) => found.find(({ _id }) => _id === id)!.name);
    });
  const feed = {
    subscribe: () => pubsub.asyncIterator('renamed'),
    resolve: async ({ id }: any, _: unknown, { loader, greeting }: any) =>
      `${greeting} ${(await Promise.all([loader.load(id), loader.load(id)]))[1]}`,
  };
  const server = {
    schema: makeExecutableSchema({
      typeDefs: 'type Query { ok: Boolean } type Subscription { feed(room: String, after: String): String }',
      resolvers: { Subscription: { feed } },
    }),
    context: () => ({ greeting: 'hello', loader: newLoader() }),
    subscribe: createSharedSubscribe(options((context) => (counts.contexts++, { ...context, loader: newLoader() }))),
  };
  const url = await listen(resumes ? withResume(server, { pubsub }) : server);
  const rename = async (name: string, id = 1) => {
    await users.updateOne({ _id: id }, { $set: { name } }, { upsert: true });
    await pubsub.publish('renamed', { id });
  };
  const join = async () => {
    const before = pubsub.stats().subscribers;
    const results = watch(connectTo(url), 'subscription { feed }');
    await until(() => pubsub.stats().subscribers > before);
    return results;
  };
  return { counts, rename, join, port: Number(new URL(url).port) };
}

const greeting = (name: string) => ({ data: { feed: `hello ${name}` } });

const SHARING = [
  { name: 'no shareKey', shareKey: undefined, executions: 2 },
  { name: 'a shareKey that gives undefined', shareKey: () => undefined, executions: 2 },
  { name: 'a shareKey', shareKey: () => 'all', executions: 1 },
];

it("serves a DataLoader's old row without eventContext", async () => {
  const { rename, join } = await setUp(() => ({}));
  const results = await join();
  for (const name of ['Ann', 'Bea']) {
    await rename(name);
    expect(await next(results)).toEqual(greeting('Ann'));
  }
});

describe.each(SHARING)('with $name', ({ shareKey, executions }) => {
  it.each(['sync', 'async'])('gives each event new loaders from a %s eventContext', async (kind) => {
    const { counts, rename, join } = await setUp((withLoader) => ({
      shareKey,
      eventContext: kind === 'sync' ? withLoader : async (context) => withLoader(context),
    }));
    const early = await join();
    await rename('Ann');
    expect(await next(early)).toEqual(greeting('Ann'));

    const late = await join();
    for (const name of ['Bea', 'Cy']) {
      await rename(name);
      expect(await Promise.all([early, late].map(next))).toEqual([greeting(name), greeting(name)]);
    }
    expect(counts).toEqual({ contexts: 1 + 2 * executions, queries: 1 + 2 * executions });
  });

  it('gives replayed events new loaders too, and resumes with no gap', async () => {
    const { rename, port } = await setUp((withLoader) => ({ shareKey, eventContext: withLoader }), true);
    const [stays, leaves] = [await resumingClient(port), await resumingClient(port)];
    const feeds = [follow(stays.client), follow(leaves.client)];
    await until(() => stays.frames.some(isPosition) && leaves.frames.some(isPosition));
    const allHave = (count: number) => Promise.all(feeds.map((feed) => feed.has(count)));
    await rename('Ann');
    await allHave(1);

    await leaves.offline(async () => {
      await rename('Bea');
      await rename('Other', 2);
    });
    await allHave(3);
    await rename('Cy');
    await allHave(4);

    for (const { values } of feeds)
      expect(values).toEqual(['Ann', 'Bea', 'Other', 'Cy'].map((name) => `hello ${name}`));
    expect([stays.gaps, leaves.gaps]).toEqual([[], []]);
  });

  it('sends the error of a failing eventContext, and goes on with the next event', async () => {
    let isFailing = true;
    const { rename, join } = await setUp((withLoader) => ({
      shareKey,
      eventContext(context) {
        if (isFailing) throw new GraphQLError('No session.', { extensions: { code: 'GONE' } });
        return withLoader(context);
      },
    }));
    const all = [await join(), await join()];
    await rename('Ann');
    for (const results of all)
      expect(await next(results)).toEqual({ errors: [{ message: 'No session.', extensions: { code: 'GONE' } }] });

    isFailing = false;
    await rename('Bea');
    for (const results of all) expect(await next(results)).toEqual(greeting('Bea'));
  });
});

it('refuses an eventContext that is no function', () => {
  expect(() => createSharedSubscribe({ eventContext: {} as any })).toThrow(
    failure('INVALID_ARGUMENT', 'eventContext is an object. Pass a function.'),
  );
});
