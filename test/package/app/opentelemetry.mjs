// Each build of instrument() reports to the application's own copy of the API.
import assert from 'node:assert/strict';
import { createRequire } from 'node:module';
import { INVALID_SPAN_CONTEXT, trace } from '@opentelemetry/api';
import { MongodbPubSub } from 'graphql-mongodb-events';
import { instrument } from 'graphql-mongodb-events/opentelemetry';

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
await pubsub.close();
console.log('done');
