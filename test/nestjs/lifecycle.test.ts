import { Global, Inject, Module } from '@nestjs/common';
import { MongodbPubSub, WorkQueues } from '../../src';
import { Cron, EventsModule, OnMessage, Process } from '../../src/nestjs';
import { freshDb, until } from '../support/harness';
import { openQueues } from '../support/scheduling';
import { boot, gate } from './support';

it('starts workers after every other hook, and loses nothing that those hooks publish', async () => {
  const steps: string[] = [];
  class Seeds {
    constructor(
      @Inject(MongodbPubSub) private readonly pubsub: MongodbPubSub,
      @Inject(WorkQueues) private readonly queues: WorkQueues,
    ) {}
    onModuleInit() {
      return this.queues.publish('seed');
    }
    async onApplicationBootstrap() {
      await this.pubsub.publish('started', 1);
      await until(() => steps.includes('message'));
      steps.push('bootstrapped');
    }
    @OnMessage('started')
    hear() {
      steps.push('message');
    }
    @Process('seeds', 'seed')
    seed() {
      steps.push('job');
    }
  }

  await boot(EventsModule.forRoot({ connectionDb: freshDb() }), { providers: [Seeds] });

  await until(() => steps.length === 3);
  expect(steps).toEqual(['message', 'bootstrapped', 'job']);
});

it('ends running methods before any provider is destroyed, and closes before the database module does', async () => {
  const db = freshDb();
  const steps: string[] = [];
  const release = gate();
  @Global()
  @Module({ providers: [{ provide: 'db', useValue: db }], exports: ['db'] })
  class DatabaseModule {
    constructor(@Inject(MongodbPubSub) private readonly pubsub: MongodbPubSub) {}
    onApplicationShutdown() {
      steps.push(`disconnecting when ${this.pubsub.status}`);
    }
  }
  class Mail {
    constructor(@Inject(WorkQueues) private readonly queues: WorkQueues) {}
    @Process('mail', 'send')
    @OnMessage('send')
    async send() {
      steps.push('started');
      await release.opened;
      await this.queues.bindings();
      steps.push('ended');
    }
    onModuleDestroy() {
      steps.push('destroyed');
    }
    async beforeApplicationShutdown() {
      await this.queues.publish('send');
    }
  }
  const events = EventsModule.forRootAsync({
    imports: [DatabaseModule],
    inject: ['db'],
    useFactory: async (connectionDb) => ({ connectionDb }),
  });
  const { app, pubsub, queues } = await boot(events, { providers: [Mail] });
  await Promise.all([queues.publish('send'), pubsub.publish('send', 1)]);
  await until(() => steps.length === 2);

  const closed = app.close();
  await until(() => pubsub.stats().subscribers === 0);
  release.open();
  await closed;

  expect(steps.slice(2)).toEqual(['ended', 'ended', 'destroyed', 'disconnecting when closed']);
  expect(await openQueues(db).find()).toMatchObject([{ state: 'done' }, { state: 'waiting', attempts: 0 }]);
});

it('hands back a job that outlasts shutdownTimeoutMs', async () => {
  const db = freshDb();
  const started = gate();
  class Stuck {
    @Process('q', 't')
    run() {
      started.open();
      return new Promise(() => {});
    }
  }
  const events = EventsModule.forRoot({ connectionDb: db, shutdownTimeoutMs: 1 });
  const { app, queues } = await boot(events, { providers: [Stuck] });
  await queues.publish('t');
  await started.opened;

  await app.close();

  expect(await openQueues(db).find()).toMatchObject([{ state: 'waiting', attempts: 0 }]);
});

it('closes its instance when the start fails', async () => {
  let opened: MongodbPubSub | undefined;
  class Reports {
    constructor(@Inject(MongodbPubSub) pubsub: MongodbPubSub) {
      opened = pubsub;
    }
    @Cron('never')
    send() {}
  }

  await expect(boot(EventsModule.forRoot({ connectionDb: freshDb() }), { providers: [Reports] })).rejects.toThrow(
    'never',
  );

  expect(opened!.status).toBe('closed');
});
