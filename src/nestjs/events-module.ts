import type { DynamicModule, FactoryProvider, Provider } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { checkFunction, checkOptions } from '../base/checks';
import { invalid } from '../base/errors';
import type { MemoryEvents } from '../memory/types';
import { MongodbPubSub } from '../pubsub/pubsub';
import { WorkQueues } from '../queues/work-queues';
import { Scheduler } from '../scheduler/scheduler';
import { type Events, openEvents, openTestEvents } from './events';
import { Lifecycle } from './lifecycle';
import { TestEvents } from './test-events';
import type { EventsModuleAsyncOptions, EventsModuleOptions, EventsTestingOptions } from './types';

const EVENTS = Symbol('EventsModule instances');
const HOOKS = Symbol('EventsModule hooks');

/** Provides `MongodbPubSub`, `Scheduler` and `WorkQueues` to all modules, and runs the decorated methods. */
export class EventsModule {
  static forRoot(options: EventsModuleOptions = {}): DynamicModule {
    return define(() => openEvents(options));
  }

  static forRootAsync(options: EventsModuleAsyncOptions): DynamicModule {
    checkOptions('the options of EventsModule.forRootAsync', options, ['imports', 'inject', 'useFactory']);
    const useFactory = checkFunction('useFactory', options.useFactory);
    return define(async (...injected) => openEvents(await useFactory(...injected)), options);
  }

  /** Needs no database, and also provides `TestEvents`. With `now`, the clock stands until the test moves it. */
  static forTesting(options: EventsTestingOptions = {}): DynamicModule {
    const useFactory = ({ memory }: { memory: MemoryEvents }): TestEvents => memory;
    return define(() => openTestEvents(options), {}, [{ provide: TestEvents, inject: [EVENTS], useFactory }]);
  }
}

/** Holds the hooks that run after those of all other modules at the start. */
class EventsWorkersModule {}

function define(
  open: (...injected: unknown[]) => Promise<Events>,
  { imports = [], inject = [] }: Omit<EventsModuleAsyncOptions, 'useFactory'> = {},
  more: FactoryProvider[] = [],
): DynamicModule {
  const exported: FactoryProvider[] = [
    { provide: MongodbPubSub, inject: [EVENTS], useFactory: ({ pubsub }: Events) => pubsub },
    { provide: Scheduler, inject: [EVENTS], useFactory: ({ scheduler }: Events) => scheduler },
    { provide: WorkQueues, inject: [EVENTS], useFactory: ({ queues }: Events) => queues },
    {
      provide: Lifecycle,
      inject: [EVENTS, ModulesContainer],
      useFactory: (events: Events, modules: ModulesContainer) => new Lifecycle(events, modules),
    },
    ...more,
  ];
  const events: Provider = {
    provide: EVENTS,
    inject: [ModulesContainer, ...inject],
    useFactory: (modules: ModulesContainer, ...injected: unknown[]) => {
      orderHooks(modules);
      return open(...injected);
    },
  };
  const early = hooks((lifecycle) => ({
    onModuleInit: () => lifecycle.bind(),
    onApplicationBootstrap: () => lifecycle.listen(),
  }));
  const late = hooks((lifecycle) => ({ onApplicationBootstrap: () => lifecycle.work() }));
  return {
    module: EventsModule,
    global: true,
    imports: [...imports, { module: EventsWorkersModule, providers: [late] }],
    providers: [events, early, ...exported],
    exports: exported.map(({ provide }) => provide),
  };
}

/**
 * Nest 10 shuts modules down in the order of their start, and later versions in reverse. So both of ours have the
 * shutdown hooks, and whichever is first does the work. Nest drains the HTTP server between the two hooks.
 */
function hooks(starting: (lifecycle: Lifecycle) => object): Provider {
  return {
    provide: HOOKS,
    inject: [Lifecycle],
    useFactory: (lifecycle: Lifecycle) => ({
      ...starting(lifecycle),
      onModuleDestroy: () => lifecycle.stop(),
      onApplicationShutdown: () => lifecycle.close(),
    }),
  };
}

/**
 * Nest starts modules by falling `distance` from the root, and gives global ones the largest number. Left at that, the
 * order of an application's imports would decide whether Mongoose disconnects under a running job.
 */
function orderHooks(modules: ModulesContainer): void {
  const all = [...modules.values()];
  const [early, second] = all.filter(({ metatype }) => metatype === EventsModule);
  if (second) throw invalid('EventsModule is imported twice. It is global, so import it once, in the root module.');
  early!.distance = Number.MAX_SAFE_INTEGER;
  all.find(({ metatype }) => metatype === EventsWorkersModule)!.distance = -1;
}
