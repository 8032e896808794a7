import { Controller, Inject, Injectable, Module, Scope } from '@nestjs/common';
import type { Job, Message } from '../../src';
import { Cron, EventsModule, Interval, OnMessage, Process, TestEvents } from '../../src/nestjs';
import { failure } from '../support/harness';
import { boot, bootInMemory, HOUR } from './support';

/** A class named Tasks, with one method for each decorator. */
function tasks(...decorators: MethodDecorator[]) {
  class Tasks {
    readonly calls: unknown[][] = [];
    first(...args: unknown[]) {
      this.calls.push(args);
    }
    second() {}
  }
  decorators.forEach((decorate, index) => void decorate(Tasks.prototype, index ? 'second' : 'first', {}));
  return Tasks;
}

describe('@Cron and @Interval', () => {
  it.each([
    [Cron('0 9 * * *', { timeZone: 'Asia/Tokyo' }), '2030-01-02T00:00:00Z'],
    [Cron('0 9 * * *', { utcOffset: -210, waitForCompletion: true }), '2030-01-01T12:30:00Z'],
    [Cron('CRON_TZ=Europe/Berlin 0 9 * * *'), '2030-01-01T08:00:00Z'],
    [Interval(HOUR), '2030-01-01T01:00:00Z'],
    [Interval('named', 2 * HOUR), '2030-01-01T02:00:00Z'],
  ])('calls the method on time, with no arguments (%#)', async (decorator, time) => {
    const Tasks = tasks(decorator);
    const { app, events } = await bootInMemory([Tasks]);

    await events.clock.advanceTo(Date.parse(time) - 1);
    expect(app.get(Tasks).calls).toEqual([]);
    await events.clock.advance(1);
    expect(app.get(Tasks).calls).toEqual([[]]);
  });

  it('stores nothing for a disabled one', async () => {
    const { scheduler } = await bootInMemory([tasks(Cron('@daily', { disabled: true }), Interval('poll', HOUR))]);

    expect(await scheduler.list()).toMatchObject([{ key: 'cron:graphql-mongodb-events/AppModule:poll' }]);
  });

  it('logs a run that throws, does not repeat it, and makes the next', async () => {
    let runs = 0;
    class Reports {
      @Interval(HOUR)
      send() {
        if (++runs === 1) throw new Error('No paper.');
      }
    }
    const { events, queues, logs } = await bootInMemory([Reports]);

    await events.clock.advance(2 * HOUR);

    expect(runs).toBe(2);
    expect(await queues.find()).toMatchObject([{ state: 'dead', error: 'No paper.' }, { state: 'done' }]);
    expect(logs).toContainEqual(expect.stringMatching(/^error: .*Reports\.send.*No paper/));
  });

  it('runs inherited methods under each subclass, unless they are overridden, and an aliased provider once', async () => {
    const ran: string[] = [];
    class Base {
      @Interval(HOUR)
      sweep() {
        ran.push(this.constructor.name);
      }
    }
    class Orders extends Base {}
    @Controller()
    class Users extends Base {}
    class Quiet extends Base {
      override sweep() {
        ran.push('override');
      }
    }
    const providers = [Orders, Quiet, { provide: 'alias', useExisting: Orders }, { provide: 'none', useValue: null }];
    const { app } = await boot(EventsModule.forTesting({ now: 0 }), { providers, controllers: [Users] });

    await app.get(TestEvents).clock.advance(HOUR);

    expect(ran.sort()).toEqual(['Orders', 'Users']);
  });
});

describe('@Process and @OnMessage', () => {
  it("gives each topic of a queue to its method, with the worker's options and the method's result", async () => {
    class Mail {
      readonly from = 'shop';
      @Process('mail', 'welcome', { maxAttempts: 2 })
      welcome(job: Job<string>) {
        return `${this.from} greets ${job.payload}`;
      }
      @Process('mail', 'bill')
      bill() {
        throw new Error('No address.');
      }
      @Process('mail', '*')
      other(job: Job) {
        return job.topic;
      }
    }
    const { queues, events } = await bootInMemory([Mail]);
    expect((await queues.bindings()).map(({ topic }) => topic)).toEqual(['bill', 'welcome']);
    await queues.bind('mail', 'news.*', { pattern: true });

    expect(await queues.request('welcome', 'Ann')).toBe('shop greets Ann');
    expect(await queues.request('news.today')).toBe('news.today');
    await queues.publish('bill');
    await events.clock.advance(HOUR);
    expect(await queues.find({ topic: 'bill' })).toMatchObject([{ state: 'dead', attempts: 2 }]);
  });

  it('delivers messages also where there are no workers, and logs a method that throws', async () => {
    const heard: unknown[] = [];
    class Cache {
      @OnMessage('user.*', { pattern: true })
      @OnMessage('reset')
      async forget(payload: number, { topic }: Message) {
        if (payload === 1) throw new Error('Not cached.');
        heard.push(`${topic} ${payload}`);
      }
    }
    const { pubsub, events, logs } = await bootInMemory([Cache], { workers: false });

    await Promise.all([pubsub.publish('user.a', 1), pubsub.publish('user.b', 2), pubsub.publish('reset', 3)]);
    await events.settle();

    expect(heard).toEqual(['user.b 2', 'reset 3']);
    expect(logs).toContain('error: Not cached.');
  });
});

describe('refusals at start-up', () => {
  const cron = (options: object) => Cron('@daily', options);
  const refused = (message: string | RegExp) => failure('INVALID_ARGUMENT', message);

  it.each([
    [cron({ unrefTimeout: true }), 'unrefTimeout'],
    [cron({ threshold: 0 }), 'threshold'],
    [cron({ initialDelay: 5 }), 'initialDelay'],
    [cron({ waitForCompletion: false }), 'waitForCompletion: false'],
    [Cron(new Date() as never), 'A date as cronTime'],
  ])('names an option of @nestjs/schedule that cannot be honoured (%#)', async (decorator, name) => {
    await expect(bootInMemory([tasks(decorator)])).rejects.toEqual(
      failure('UNSUPPORTED', `@Cron on Tasks.first: ${name} is not supported`),
    );
  });

  it.each([
    [[cron({ timezone: 'UTC' })], 'Did you mean "timeZone"?'],
    [[cron({ timeZone: 'UTC', utcOffset: 60 })], 'timeZone and utcOffset'],
    [[Cron('0 9 * *')], /^@Cron on Tasks.first: .*4 fields/],
    [[Interval('5s' as never)], '@Interval on Tasks.first: The interval is "5s"'],
    [[cron({ name: 'x' }), Interval('x', 5)], 'Tasks.second: Tasks.first already has the name "x"'],
    [[Process('q', 't'), Process('q', 't')], 'Tasks.first already has the topic "t"'],
    [[Process('q', 'a', { concurrency: 1 }), Process('q', 'b', { concurrency: 2 })], 'sets concurrency differently'],
    [[Process('q', 't', { attempts: 1 } as never)], '@Process on Tasks.first: "attempts" is unknown'],
    [[OnMessage('')], '@OnMessage on Tasks.first: topic is empty'],
  ])('names the method and the mistake, also with no workers (%#)', async (decorators, message) => {
    await expect(bootInMemory([tasks(...decorators)], { workers: false })).rejects.toEqual(refused(message));
  });

  it('refuses a class that two modules each make an instance of', async () => {
    const Tasks = tasks(Interval(HOUR));
    @Module({ providers: [Tasks] })
    class Other {}

    await expect(boot(EventsModule.forTesting(), { imports: [Other], providers: [Tasks] })).rejects.toEqual(
      refused('If two modules list one class'),
    );
  });

  it.each([
    [Scope.REQUEST, 'request-scoped'],
    [Scope.TRANSIENT, 'transient'],
  ])('refuses a provider that is no singleton (%#)', async (scope, word) => {
    const Tasks = tasks(Process('q', 't'));
    const providers = [
      { provide: Tasks, useClass: Tasks, scope },
      { provide: Tasks, useFactory: () => new Tasks(), scope },
    ];

    for (const provider of providers)
      await expect(bootInMemory([provider])).rejects.toEqual(refused(`@Process on Tasks.first: The class is ${word}`));
  });

  it('refuses a provider that injects a request-scoped one', async () => {
    @Injectable({ scope: Scope.REQUEST })
    class Tenant {}
    class Reports {
      constructor(@Inject(Tenant) readonly tenant: Tenant) {}
      @Cron('@daily')
      send() {}
    }

    await expect(bootInMemory([Tenant, Reports])).rejects.toEqual(refused('injects something'));
  });

  it('refuses a static method', () => {
    expect(() => Cron('@daily')(class Reports {}, 'send', {})).toThrow('Reports.send: The method is static');
  });

  it.each([
    [() => EventsModule.forRoot({ worker: false } as never), 'Did you mean "workers"?'],
    [() => EventsModule.forRoot({ workers: 'false' as never }), 'workers is "false"'],
    [() => EventsModule.forRoot({ queues: ['mail'] as never }), 'makes its own queues'],
    [() => EventsModule.forTesting({ scheduler: { leaseMs: -1 } }), 'leaseMs is -1'],
    [() => EventsModule.forRootAsync({ useClass: class {} } as never), '"useClass" is unknown'],
  ])('refuses a wrong option of the module (%#)', async (events, message) => {
    await expect((async () => boot(events()))()).rejects.toEqual(refused(message));
  });

  it('refuses a second import of the module', async () => {
    await expect(boot(EventsModule.forTesting(), { imports: [EventsModule.forTesting()] })).rejects.toEqual(
      refused('imported twice'),
    );
  });
});
