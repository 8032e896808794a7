// Each build of instrument() reports to the application's own copy of the API.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { INVALID_SPAN_CONTEXT, trace } from '@opentelemetry/api';
import { MongodbPubSub } from 'graphql-mongodb-events';
import { instrument, monitor } from 'graphql-mongodb-events/opentelemetry';

const spans = [];
const startSpan = (name) => (spans.push(name), trace.wrapSpanContext(INVALID_SPAN_CONTEXT));
trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) });

const require = createRequire(import.meta.url);
const pubsub = new MongodbPubSub({ uri: process.argv[2] });
for (const start of [instrument, require('graphql-mongodb-events/opentelemetry').instrument]) {
  const stop = start(pubsub);
  await pubsub.publish('news', 1);
  stop();
}
assert.deepEqual(spans, ['send', 'send']);

const callbacks = [];
const gauges = {};
const create = (name) => name;
const meter = {
  createObservableGauge: create,
  createObservableCounter: create,
  addBatchObservableCallback: (callback) => callbacks.push(callback),
  removeBatchObservableCallback() {},
};
monitor(pubsub, { meterProvider: { getMeter: () => meter } });
for (const callback of callbacks) callback({ observe: (name, value) => (gauges[name] = value) });
assert.equal(gauges['messaging.mongodb.ready'], 1);
await pubsub.close();
console.log('done');
