import './no-type-metadata';
import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import { Inject, Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { Args, GraphQLModule, Int, Mutation, Query, Resolver, Subscription } from '@nestjs/graphql';
import { childConfig } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';
import { withResume } from '../../../src/graphql';
import { announce, pubsub } from './serve';

@Resolver()
class Rooms {
  constructor(@Inject(MongodbPubSub) private readonly pubsub: MongodbPubSub) {}

  @Query(() => Boolean)
  ok() {
    return true;
  }

  @Mutation(() => Boolean, { nullable: true })
  say(@Args('room', { type: () => String }) room: string, @Args('n', { type: () => Int }) n: number) {
    return this.pubsub.publish('said', { room, said: n });
  }

  @Subscription(() => Int, { filter: (payload, variables) => payload.room === variables.room })
  said(@Args('room', { type: () => String }) room: string) {
    return room && this.pubsub.asyncIterableIterator('said');
  }
}

const { resume, port = 0 } = childConfig<any>();
const options: ApolloDriverConfig = {
  driver: ApolloDriver,
  autoSchemaFile: true,
  playground: false,
  subscriptions: { 'graphql-ws': resume ? withResume({}, { pubsub }) : true },
};

@Module({
  imports: [GraphQLModule.forRoot<ApolloDriverConfig>(options)],
  providers: [Rooms, { provide: MongodbPubSub, useValue: pubsub }],
})
class App {}

const app = await NestFactory.create(App, { logger: ['error'] });
await app.listen(port, '127.0.0.1');
await announce(await app.getUrl());
