import { context, metrics, propagation, trace } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { NodeTracerProvider, type NodeTracerConfig } from '@opentelemetry/sdk-trace-node';
import { instrument, type InstrumentOptions } from '../../src/telemetry';
import { cleanUp, freshDb, open, until } from '../support/harness';
import { openQueues, openScheduler } from '../support/scheduling';
import { type Ended, onSpanEnd, pathTo } from './spans';

class Reader extends MetricReader {
  protected async onForceFlush() {}
  protected async onShutdown() {}
}

/** The real SDK, as the global one until the test is over. */
export function registerSdk(config: NodeTracerConfig = {}) {
  const spans: Ended[] = [];
  const reader = new Reader();
  new NodeTracerProvider({ spanProcessors: [onSpanEnd((span) => spans.push(span))], ...config }).register();
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
  cleanUp(() => [trace, context, propagation, metrics].forEach((api) => api.disable()));

  const ended = (name: string) => until(() => spans.find((span) => span.name === name));
  return {
    spans,
    ended,
    /** The way to the span of this name, once all on it have ended. */
    path: async (name: string) => {
      const span = await ended(name);
      await until(() => pathTo(span, spans)[0] !== '?');
      return pathTo(span, spans).join(' > ');
    },
    /** By metric, the labels and the count of each series. */
    measured: async () => {
      const all = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      const series = ({ attributes, value }: any) => ({ ...attributes, count: value.count ?? value });
      return Object.fromEntries(all.map(({ descriptor, dataPoints }) => [descriptor.name, dataPoints.map(series)]));
    },
  };
}

export function inSpan<T>(name: string, work: () => T | Promise<T>): Promise<T> {
  return trace.getTracer('test').startActiveSpan(name, async (span) => {
    try {
      return await work();
    } finally {
      span.end();
    }
  });
}

/** Leaves a span in the active trace. */
export function mark(name: string) {
  trace.getTracer('test').startSpan(name).end();
}

/** An instrumented instance, with the queue `q` bound to `work` and the topics below it. */
export async function setUp(options?: InstrumentOptions, db = freshDb()) {
  const pubsub = open(db);
  const queues = openQueues(db, { pubsub });
  const stop = instrument(pubsub, options);
  const scheduler = openScheduler(db, { pubsub, queues });
  await queues.bind('q', 'work*', { pattern: true });
  return { db, pubsub, queues, scheduler, stop };
}
