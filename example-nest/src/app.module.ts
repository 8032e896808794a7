import { ApolloDriver, type ApolloDriverConfig } from '@nestjs/apollo';
import { Module } from '@nestjs/common';
import { GraphQLModule } from '@nestjs/graphql';
import { getConnectionToken, MongooseModule } from '@nestjs/mongoose';
import { MongodbPubSub } from 'graphql-mongodb-events';
import { withResume } from 'graphql-mongodb-events/graphql';
import { EventsModule } from 'graphql-mongodb-events/nestjs';
import type { Connection } from 'mongoose';
import { createContext, type ShopContext } from './auth.js';
import { HealthController } from './health.controller.js';
import { Order, OrderSchema } from './order.js';
import { OrdersResolver } from './orders.resolver.js';
import { OrdersService } from './orders.service.js';
import { OrdersTasks } from './orders.tasks.js';

export const events = EventsModule.forRootAsync({
  inject: [getConnectionToken()],
  useFactory: (connection: Connection) => ({ connectionDb: connection, instances: 'json', application: 'shop' }),
});

const graphql = GraphQLModule.forRootAsync<ApolloDriverConfig>({
  driver: ApolloDriver,
  inject: [MongodbPubSub],
  useFactory: (pubsub: MongodbPubSub) => ({
    autoSchemaFile: true,
    context: createContext,
    subscriptions: {
      'graphql-ws': withResume({}, { pubsub, identify: ({ customer }: ShopContext) => customer }),
    },
  }),
});

@Module({
  imports: [
    MongooseModule.forRoot(process.env.MONGODB_URI ?? 'mongodb://127.0.0.1/shop'),
    MongooseModule.forFeature([{ name: Order.name, schema: OrderSchema }]),
    events,
    graphql,
  ],
  controllers: [HealthController],
  providers: [OrdersResolver, OrdersService, OrdersTasks],
})
export class AppModule {}
