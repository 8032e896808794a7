// The order of Nest's hooks differs between its versions. Run with the build to load: "import" or "require".
const assert = require('node:assert/strict');
const { setTimeout: sleep } = require('node:timers/promises');

process.env.TZ = 'Asia/Tokyo';
const [uri, how] = process.argv.slice(2);
const load = async (name) => (how === 'import' ? import(name) : require(name));

async function main() {
  const { Module } = await load('@nestjs/common');
  const { NestFactory } = await load('@nestjs/core');
  const { MongodbPubSub, WorkQueues } = await load('graphql-mongodb-events');
  const { Cron, EventsModule, Process, TestEvents } = await load('graphql-mongodb-events/nestjs');

  const steps = [];
  let pubsub;
  class Tasks {
    daily() {
      steps.push('cron');
    }
    async work() {
      steps.push('started');
      await sleep(100);
      steps.push('ended');
    }
    onApplicationBootstrap() {
      steps.push('bootstrapped');
    }
    onModuleDestroy() {
      steps.push('destroyed');
    }
    beforeApplicationShutdown() {
      return pubsub.publish('leaving', 1);
    }
  }
  Cron('0 9 * * *')(Tasks.prototype, 'daily');
  Process('q', 't')(Tasks.prototype, 'work');
  class DatabaseModule {
    onApplicationShutdown() {
      steps.push(pubsub.status);
    }
  }

  async function boot(events, ...imports) {
    class AppModule {}
    Module({ imports: [...imports, events], providers: [Tasks] })(AppModule);
    const app = await NestFactory.createApplicationContext(AppModule, { logger: ['error'] });
    pubsub = app.get(MongodbPubSub);
    return app;
  }

  const app = await boot(EventsModule.forRoot({ uri }), { module: DatabaseModule, global: true });
  await app.get(WorkQueues).publish('t');
  while (!steps.includes('started')) await sleep(5);
  await app.close();
  assert.ok(!Object.keys(require.cache).some((path) => path.includes('mingo')));
  assert.deepEqual(
    steps.splice(0).filter((step) => step !== 'cron'),
    ['bootstrapped', 'started', 'ended', 'destroyed', 'closed'],
  );

  // With no timeZone, 9:00 is that of the process.
  const test = await boot(EventsModule.forTesting({ now: '2030-01-01T23:00:00Z' }));
  await test.get(TestEvents).clock.advance(3_600_000);
  assert.deepEqual(steps, ['bootstrapped', 'cron']);
  await test.close();
  console.log('done');
}

void main();
