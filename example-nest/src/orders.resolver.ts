import { UseGuards } from '@nestjs/common';
import { Args, Context, Mutation, Query, Resolver, Subscription } from '@nestjs/graphql';
import { MongodbPubSub } from 'graphql-mongodb-events';
import { SignedIn } from './auth.js';
import { Order } from './order.js';
import { OrdersService } from './orders.service.js';

@Resolver()
@UseGuards(SignedIn)
export class OrdersResolver {
  constructor(
    private readonly service: OrdersService,
    private readonly pubsub: MongodbPubSub,
  ) {}

  @Subscription(() => Order, { resolve: (order: Order) => order })
  orderChanged(@Context('customer') customer: string): AsyncIterable<Order> {
    return this.pubsub.asyncIterableIterator<Order>(`orders.${customer}`);
  }

  @Query(() => [Order])
  orders(@Context('customer') customer: string): Promise<Order[]> {
    return this.service.find({ customer });
  }

  @Mutation(() => Order)
  placeOrder(@Context('customer') customer: string, @Args('item') item: string): Promise<Order> {
    return this.service.place(customer, item);
  }
}
