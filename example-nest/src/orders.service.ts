import { Injectable } from '@nestjs/common';
import { InjectModel } from '@nestjs/mongoose';
import { MongodbPubSub, WorkQueues } from 'graphql-mongodb-events';
import type { Model } from 'mongoose';
import { Order } from './order.js';

@Injectable()
export class OrdersService {
  constructor(
    @InjectModel(Order.name) private readonly orders: Model<Order>,
    private readonly pubsub: MongodbPubSub,
    private readonly queues: WorkQueues,
  ) {}

  /** The order, its message and its job are stored together, or none of them is. */
  place(customer: string, item: string): Promise<Order> {
    return this.orders.db.transaction(async (session) => {
      const order = await new this.orders({ customer, item }).save({ session });
      await this.pubsub.publish(`orders.${customer}`, order, { session });
      await this.queues.publish('order.placed', { id: order.id }, { session });
      return order;
    });
  }

  /** Does nothing the second time, since a job may run twice. */
  move(id: string, from: string, to: string): Promise<void> {
    return this.orders.db.transaction(async (session) => {
      const options = { session, returnDocument: 'after' } as const;
      const order = await this.orders.findOneAndUpdate({ _id: id, status: from }, { status: to }, options);
      if (order) await this.pubsub.publish(`orders.${order.customer}`, order, { session });
    });
  }

  find(filter: Partial<Pick<Order, 'customer' | 'status'>>): Promise<Order[]> {
    return this.orders.find(filter).limit(100).exec();
  }
}
