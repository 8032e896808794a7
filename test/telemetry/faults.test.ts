import { context, type ContextManager, ROOT_CONTEXT } from '@opentelemetry/api';
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { instrument, type InstrumentOptions } from '../../src/telemetry';
import { failure, freshDb, open, record, STANDALONE, startChild, takeUntilLast, uriOf } from '../support/harness';
import { onSpanEnd } from './spans';
import { registerSdk, setUp } from './support';

function fail(): never {
  throw new Error('broken');
}

function withContextManager(run: (work: () => unknown) => unknown): InstrumentOptions {
  context.disable();
  const manager = { active: () => ROOT_CONTEXT, with: (_: unknown, work: () => unknown) => run(work), disable() {} };
  context.setGlobalContextManager(manager as unknown as ContextManager);
  return {};
}

const withProcessor = (methods: object) => ({
  tracerProvider: new NodeTracerProvider({ spanProcessors: [{ ...onSpanEnd(() => {}), ...methods }] }),
});

it.each<[string, () => InstrumentOptions, string]>([
  ['a mapping throws', () => ({ mapTopic: fail }), 'mapTopic'],
  ['a mapping rejects', () => ({ mapGroup: (async () => fail()) as any }), 'mapGroup'],
  ['a span cannot start', () => withProcessor({ onStart: fail }), 'SDK'],
  ['a span cannot end', () => withProcessor({ onEnd: fail }), 'SDK'],
  ['the meters throw', () => ({ meterProvider: { getMeter: fail } }), 'SDK'],
  ['the propagator throws', () => ({ propagator: { inject: fail, extract: fail, fields: fail } }), 'SDK'],
  ['the context manager throws first', () => withContextManager(fail), 'SDK'],
  ['the context manager throws last', () => withContextManager((work) => (work(), fail())), 'SDK'],
])('does all work once, and warns once, when %s', async (_, options, culprit) => {
  registerSdk();
  const { pubsub, queues, scheduler } = await setUp(options());
  const warnings = record(pubsub, 'warning');
  const errors = [pubsub, queues, scheduler].map((each) => record(each, 'error'));
  const called: unknown[] = [];
  const iterator = pubsub.asyncIterator('t');
  await Promise.all([pubsub.subscribe('t', (payload) => called.push(payload)), scheduler.start()]);
  queues.work('q', ({ payload }) => pubsub.publish('t', payload));

  await pubsub.publish('t', 'message');
  await (await queues.publish('work', 'job', { group: 'g' }))[0]!.result();
  await scheduler.schedule({ topic: 't', payload: 'last' });

  expect(await takeUntilLast(iterator)).toEqual(['message', 'job']);
  expect(called).toEqual(['message', 'job', 'last']);
  expect(errors.flat()).toEqual([]);
  expect(warnings).toMatchObject([{ message: expect.stringContaining(`${culprit} has failed`) }]);
});

it('lets the failures of publishes that nobody awaits surface where they otherwise would [slow]', async () => {
  const surfaced = async (instrumented: boolean) => {
    const child = startChild('unawaited', { uri: uriOf(STANDALONE, freshDb()), instrumented });
    const told = [];
    while (told.at(-1) !== 'end') told.push(await child.next());
    return told;
  };

  const expected = ['error BACKLOG_FULL', 'unhandled PAYLOAD_TOO_LARGE', 'end'];
  expect(await Promise.all([surfaced(false), surfaced(true)])).toEqual([expected, expected]);
});

it('counts open spans towards the backlog, so that a burst is refused before it fills the heap [slow]', async () => {
  const child = startChild('traced-burst', { uri: uriOf(STANDALONE, freshDb()) }, ['--max-old-space-size=160']);

  expect(await child.next()).toBe('BACKLOG_FULL');
});

it('refuses bad arguments, a second call and a closed instance', async () => {
  const pubsub = open(freshDb());
  const refuses = (options: any, text: string) =>
    expect(() => instrument(pubsub, options)).toThrow(failure('INVALID_ARGUMENT', text));

  expect(() => instrument({} as any)).toThrow(failure('INVALID_ARGUMENT', 'not a MongodbPubSub'));
  refuses({ mapTopics: String }, 'Did you mean "mapTopic"?');
  refuses({ mapGroup: 'g' }, 'Pass a function');
  refuses({ tracerProvider: {} }, 'Pass a TracerProvider');
  const stop = instrument(pubsub);
  stop();
  instrument(pubsub);
  stop();
  refuses({}, 'instrumented already');
  await pubsub.close();
  expect(() => instrument(pubsub)).toThrow(failure('CLOSED'));
});
