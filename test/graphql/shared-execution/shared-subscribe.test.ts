import { makeExecutableSchema } from '@graphql-tools/schema';
import { type ExecutionArgs, GraphQLError, Kind, parse, subscribe, visit } from 'graphql';
import { PubSub } from 'graphql-subscriptions';
import { withFilter } from '../../../src';
import { batchWrites, createSharedSubscribe } from '../../../src/graphql';
import { cleanUp, failure, freshDb, heapUsed, next, open, range, take, until } from '../../support/harness';
import { connectTo, listen, watch } from '../sockets';

const typeDefs = `
  scalar Any
  type Query { unused: Int }
  type Subscription { item(min: Int = 0): Item }
  type Item { n: Int, viewer: String, times(by: Int!): Int, slow: Int, odd: Int, kind(of: Any): String }
`;

function createSchema(source: () => AsyncIterator<any>) {
  const counts = { executions: 0 };
  const item = {
    subscribe: withFilter(
      (_root, _args, { refused }) => {
        if (refused) throw new GraphQLError('Not for you.');
        return source();
      },
      (event, { min }, { skips }) => (event.n ?? event) >= min && event.n !== (skips ?? NaN),
    ),
    resolve: (event: any) => {
      counts.executions++;
      return typeof event === 'object' ? event : { n: event };
    },
  };
  const Item = {
    viewer: (_: any, __: any, { user }: any) => user,
    times: ({ n }: any, { by }: any) => n * by,
    slow: ({ n }: any) => new Promise((resolve) => setImmediate(resolve, n)),
    odd: ({ n }: any) => (n % 2 ? n : new Error(`${n} is even`)),
    kind: (_: any, { of }: any) => of.constructor.name,
  };
  return { counts, schema: makeExecutableSchema({ typeDefs, resolvers: { Subscription: { item }, Item } }) };
}

describe('over sockets', () => {
  function setUpServers() {
    const pubsub = open(freshDb());
    const { schema, counts } = createSchema(() => pubsub.asyncIterator('items'));
    const shared = () =>
      listen({ schema, subscribe: createSharedSubscribe({ shareKey: ({ user }) => user }) }, batchWrites);
    const publish = async (subscribers: number, count: number) => {
      await until(() => pubsub.stats().subscribers === subscribers);
      await Promise.all(range(count).map((n) => pubsub.publish('items', { n })));
    };
    return { schema, counts, shared, publish };
  }

  it.each(['n', 'slow'])('executes each event once for all subscribers to { %s }', async (field) => {
    const { counts, shared, publish } = setUpServers();
    const url = await shared();
    const all = range(10).map(() => watch(connectTo(url, { user: 'ann' }), `subscription { item { n: ${field} } }`));
    await publish(10, 200);
    for (const results of all)
      expect(await take(results, 200)).toEqual(range(200).map((n) => ({ data: { item: { n } } })));
    expect(counts.executions).toBe(200);
  });

  it("never gives one user another's result", async () => {
    const { counts, shared, publish } = setUpServers();
    const url = await shared();
    const users = ['ann', 'bob', 'ann', 'bob'];
    const all = users.map((user) => watch(connectTo(url, { user }), 'subscription { item { viewer slow } }'));
    await publish(4, 50);
    for (const [index, viewer] of users.entries()) {
      expect(await take(all[index]!, 50)).toEqual(range(50).map((slow) => ({ data: { item: { viewer, slow } } })));
    }
    expect(counts.executions).toBe(100);
  });

  it('gives what unshared execution gives, whatever the document, operation, variables and filter', async () => {
    const { schema, shared, publish } = setUpServers();
    const two = 'subscription A { item { n } } subscription B { item { slow } }';
    const times = 'subscription ($by: Int!, $min: Int) { item(min: $min) { times(by: $by) } }';
    const cases: [context: object, query: string, variables?: any, operation?: string][] = [
      [{}, two, {}, 'A'],
      [{}, two, {}, 'B'],
      [{ skips: 1 }, two, {}, 'B'],
      [{ skips: 2 }, two, {}, 'B'],
      [{}, times, { by: 2, min: 0 }],
      [{}, times, { by: 3, min: 0 }],
      [{}, times, { by: 3, min: 4 }],
      [{}, 'subscription { item { odd } }'],
      [{}, 'subscription {\n  item { odd } }'],
    ];
    const follow = (url: string) =>
      [...cases, ...cases].map(([context, ...operation]) =>
        watch(connectTo(url, { user: 'ann', ...context }), ...operation),
      );
    const [ours, plain] = [follow(await shared()), follow(await listen({ schema }))];
    await publish(cases.length * 4, 20);
    const read = (all: AsyncIterator<any>[]) => Promise.all(all.map((results) => take(results, 15)));
    expect(await read(ours)).toEqual(await read(plain));
  });

  it("runs each subscriber's own subscribe resolver, and reports bad variables", async () => {
    const url = await setUpServers().shared();
    const query = 'subscription ($min: Int) { item(min: $min) { n } }';
    watch(connectTo(url, { user: 'ann' }), query);
    expect((await next(watch(connectTo(url, { user: 'ann', refused: true }), query))).errors).toMatchObject([
      { message: 'Not for you.' },
    ]);
    expect((await next(watch(connectTo(url, { user: 'ann' }), query, { min: 'x' }))).errors[0].message).toMatch(
      /\$min/,
    );
  });
});

describe('what is not shared', () => {
  function setUpLocal(shareKey: (context: any) => any = () => 'all') {
    const pubsub = new PubSub();
    const { schema, counts } = createSchema(() => pubsub.asyncIterableIterator('items'));
    const shared = createSharedSubscribe({ shareKey });
    const join = (args: Partial<ExecutionArgs> = {}): Promise<any> =>
      shared({ schema, document: parse('subscription { item { n } }'), contextValue: {}, ...args });
    /** What each subscriber gets for one event. */
    const send = async (all: AsyncIterator<any>[], event: unknown) => {
      const results = Promise.all(all.map((each) => next(each)));
      await until(() => (pubsub as any).ee.listenerCount('items') >= all.length);
      await pubsub.publish('items', event);
      return (await results).map(({ data }) => ({ ...data.item }));
    };
    return { counts, join, send };
  }

  it('anything, when shareKey returns undefined', async () => {
    const { counts, join, send } = setUpLocal(() => undefined);
    expect(await send([await join(), await join()], { n: 1 })).toEqual([{ n: 1 }, { n: 1 }]);
    expect(counts.executions).toBe(2);
  });

  it('anything, with no shareKey', async () => {
    const { counts, join, send } = setUpLocal(null as any);
    expect(await send([await join(), await join()], { n: 1 })).toEqual([{ n: 1 }, { n: 1 }]);
    expect(counts.executions).toBe(2);
  });

  it('an event that is not an object', async () => {
    const { counts, join, send } = setUpLocal();
    expect(await send([await join(), await join()], 7)).toEqual([{ n: 7 }, { n: 7 }]);
    expect(counts.executions).toBe(2);
  });

  it('the result of an earlier publish of the same object', async () => {
    const { counts, join, send } = setUpLocal();
    const early = [await join(), await join()];
    const event = { n: 1 };
    await send(early, event);
    event.n = 2;
    expect(await send([await join(), ...early], event)).toEqual([{ n: 2 }, { n: 2 }, { n: 2 }]);
    expect(counts.executions).toBe(2);
  });

  it('a document that the server has rewritten for one user', async () => {
    const { join, send } = setUpLocal();
    const document = parse('subscription { item { n slow } }');
    const censored = visit(document, { [Kind.FIELD]: (node) => (node.name.value === 'slow' ? null : undefined) });
    expect(await send([await join({ document }), await join({ document: censored })], { n: 1 })).toEqual([
      { n: 1, slow: 1 },
      { n: 1 },
    ]);
  });

  it('variables that only look alike as JSON', async () => {
    const { join, send } = setUpLocal();
    const document = parse('subscription ($of: Any) { item { kind(of: $of) } }');
    const all = await Promise.all([new Map(), new Set(), 1n].map((of) => join({ document, variableValues: { of } })));
    expect(await send(all, { n: 1 })).toEqual([{ kind: 'Map' }, { kind: 'Set' }, { kind: 'BigInt' }]);
  });

  it('refuses a shareKey that is no function, and a key that is not a string', async () => {
    expect(() => createSharedSubscribe({ shareKey: 'all' } as any)).toThrow(
      failure('INVALID_ARGUMENT', 'shareKey is "all"'),
    );
    await expect(setUpLocal(async () => 'ann').join()).rejects.toEqual(failure('INVALID_ARGUMENT', 'not a promise'));
  });
});

it('keeps nothing of subscribers that have left [slow]', async () => {
  const pubsub = open(freshDb());
  const { schema } = createSchema(() => pubsub.asyncIterator('items'));
  const document = parse('subscription { item { n } }');
  const visitAll = async (open: typeof subscribe | ReturnType<typeof createSharedSubscribe>) => {
    for (const n of range(2000)) await ((await open({ schema, document, contextValue: { n } })) as any).return();
  };
  const shared = createSharedSubscribe({ shareKey: ({ n }) => `${n}`.padEnd(10_000) });
  // Otherwise the function itself could be collected, with whatever it holds.
  cleanUp(() => shared);
  await visitAll(subscribe);
  const before = heapUsed();
  await visitAll(shared);
  expect(heapUsed() - before).toBeLessThan(5e6);
});
