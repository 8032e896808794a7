import * as graphql from 'graphql-17';
import type * as library from '../../src/graphql';
import { freshDb, next, open } from '../support/harness';

jest.doMock('../../node_modules/graphql', () => graphql);
const { createSharedSubscribe } = jest.requireActual<typeof library>('../../src/graphql');

it('shares executions on graphql 17 in a schema that declares @defer and @stream', async () => {
  const pubsub = open(freshDb());
  const directives = [...graphql.specifiedDirectives, graphql.GraphQLDeferDirective, graphql.GraphQLStreamDirective];
  const plain = graphql.buildSchema('type Query { ok: Boolean } type Subscription { n: Int }');
  let executions = 0;
  Object.assign(plain.getSubscriptionType()!.getFields().n!, {
    subscribe: () => pubsub.asyncIterator('t'),
    resolve: ({ n }: any, _: any, { factor }: any) => (executions++, n * factor),
  });
  const args: any = {
    schema: new graphql.GraphQLSchema({ ...plain.toConfig(), directives }),
    document: graphql.parse('subscription { n }'),
  };
  const subscribe = createSharedSubscribe({ shareKey: () => 'all', eventContext: () => ({ factor: 2 }) });
  const streams: any[] = [await subscribe(args), await subscribe(args)];

  await pubsub.publish('t', { n: 1 });

  expect([await Promise.all(streams.map(next)), executions]).toEqual([Array(2).fill({ data: { n: 2 } }), 1]);
});
