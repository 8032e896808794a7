import './no-type-metadata';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createPubSub, createSchema, createYoga } from 'graphql-yoga';
import { Arg, buildSchema, Int, Mutation, Query, Resolver, Root, Subscription } from 'type-graphql';
import { childConfig } from '../../../scripts/child';
import { createEventTarget } from '../../../src/adapters/yoga';
import { announce, pubsub } from './serve';

const pubSub = createPubSub<{ said: [room: string, n: number] }>({ eventTarget: createEventTarget({ pubsub }) });

const plain = createSchema({
  typeDefs: `
    type Query { ok: Boolean }
    type Mutation { say(room: String!, n: Int!): Boolean }
    type Subscription { said(room: String!): Int }`,
  resolvers: {
    Mutation: { say: (_, { room, n }) => pubSub.publish('said', room, n) },
    Subscription: { said: { subscribe: (_, { room }) => pubSub.subscribe('said', room), resolve: (n) => n } },
  },
});

@Resolver()
class Rooms {
  @Query(() => Boolean)
  ok() {
    return true;
  }

  @Mutation(() => Boolean, { nullable: true })
  say(@Arg('room', () => String) room: string, @Arg('n', () => Int) n: number) {
    pubSub.publish('said', room, n);
  }

  @Subscription(() => Int, { topics: 'said', topicId: ({ args }) => args.room })
  said(@Root() n: number, @Arg('room', () => String) room: string) {
    return room && n;
  }
}

const schema = childConfig<any>().typeGraphql ? await buildSchema({ resolvers: [Rooms], pubSub }) : plain;
const yoga = createYoga({ schema });
const server = createServer((request, response) => void yoga(request, response)).listen(0, '127.0.0.1');
await once(server, 'listening');
await announce(`http://127.0.0.1:${(server.address() as AddressInfo).port}`);
