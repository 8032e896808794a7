import { Controller, Get, ServiceUnavailableException } from '@nestjs/common';
import { MongodbPubSub } from 'graphql-mongodb-events';

@Controller()
export class HealthController {
  constructor(private readonly pubsub: MongodbPubSub) {}

  @Get('ready')
  async ready(): Promise<{ status: string }> {
    const { ok, status } = await this.pubsub.health({ timeoutMs: 1000 });
    if (!ok) throw new ServiceUnavailableException();
    return { status };
  }
}
