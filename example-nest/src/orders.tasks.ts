import { Injectable, Logger } from '@nestjs/common';
import type { Job } from 'graphql-mongodb-events';
import { Cron, CronExpression, Process } from 'graphql-mongodb-events/nestjs';
import { OrdersService } from './orders.service.js';

@Injectable()
export class OrdersTasks {
  constructor(private readonly service: OrdersService) {}

  @Process('confirmations', 'order.placed', { concurrency: 5 })
  async confirm(job: Job<{ id: string }>): Promise<void> {
    await this.service.move(job.payload.id, 'placed', 'confirmed');
  }

  @Cron(CronExpression.EVERY_5_SECONDS, { name: 'ship' })
  async ship(): Promise<void> {
    const orders = await this.service.find({ status: 'confirmed' });
    for (const { id } of orders) await this.service.move(id, 'confirmed', 'shipped');
    Logger.log(`Shipped ${orders.length} orders`, 'OrdersTasks');
  }
}
