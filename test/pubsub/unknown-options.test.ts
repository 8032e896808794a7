import { EventEmitter } from 'node:events';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../src';
import { record } from '../support/harness';
import { memory } from '../memory/support';

const handler = () => {};
const odd = { odd: true };
/** The arguments of every public method, with an unknown option at the end. */
const CALLS: Record<string, Record<string, unknown[]>> = {
  pubsub: {
    ...{
      publish: ['t', 1, odd],
      subscribe: ['t', handler, odd],
      unsubscribe: [0, odd],
      reset: [{ force: true, ...odd }],
    },
    ...{ asyncIterator: ['t', odd], asyncIterableIterator: ['t', odd], messages: ['t', odd] },
    ...{ position: [odd], ready: [odd], health: [odd], stats: [odd], close: [odd] },
  },
  scheduler: {
    ...{ schedule: [{ topic: 't' }, odd], scheduleMany: [[], odd], cancelMany: [{ topic: 't' }, odd] },
    ...{ get: ['k', odd], cancel: ['k', odd], pause: ['k', odd], resume: ['k', odd], trigger: ['k', odd] },
    ...{ list: [{}, odd], count: [{}, odd], purge: [{ force: true, ...odd }] },
    ...{ start: [odd], pauseAll: [odd], resumeAll: [odd], isPaused: [odd], sync: ['k', [], odd], close: [odd] },
  },
  queues: {
    ...{ bind: ['q', 't', odd], unbind: ['q', 't', odd], bindings: [{}, odd], work: ['q', handler, odd] },
    ...{ publish: ['t', 1, odd], request: ['t', 1, odd], watch: ['id', odd], configure: ['q', {}, odd] },
    ...{ remove: [{ id: 'a' }, odd], cancel: [{ id: 'a' }, odd], reschedule: [{ id: 'a' }, odd], retry: [{}, odd] },
    ...{ pause: ['q', odd], resume: ['q', odd], find: [{}, odd], stats: [odd], close: [odd] },
  },
};

it.each([
  ['pubsub', MongodbPubSub],
  ['scheduler', Scheduler],
  ['queues', WorkQueues],
] as const)('every method of %s refuses an unknown option or warns of it', async (name, { prototype }) => {
  const instance: any = (await memory())[name];
  const warnings = record(instance, 'warning');
  const methods = Object.getOwnPropertyNames(prototype).filter(
    (method) => !(method in EventEmitter.prototype) && !Object.getOwnPropertyDescriptor(prototype, method)!.get,
  );
  expect(Object.keys(CALLS[name]!).sort()).toEqual(methods.sort());

  const silent = [];
  for (const [method, args] of Object.entries(CALLS[name]!)) {
    const refusal = await (async () => instance[method](...args))().then(handler, (error) => error);
    if (![refusal, ...warnings.splice(0)].some((error) => error?.message.includes('"odd"'))) silent.push(method);
  }

  expect(silent).toEqual([]);
});

it('takes what map and listeners pass for no options', async () => {
  const { scheduler } = await memory();
  const warnings = record(scheduler, 'warning');
  await scheduler.schedule({ key: 'k', topic: 't', delayMs: 1000 });

  const cancelled = await Promise.all(['none', 'k'].map(scheduler.cancel.bind(scheduler)));
  await (scheduler.close as any)(new Event('unload'));

  expect([cancelled, warnings]).toEqual([[false, true], []]);
});
