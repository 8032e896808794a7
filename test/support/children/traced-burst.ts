// Publishes under a small heap without letting anything be written, and tells the parent how that ends.
import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';
import { instrument } from '../../../src/telemetry';

new NodeTracerProvider().register();
const pubsub = new MongodbPubSub(childConfig());
instrument(pubsub);
let code: string | undefined;
pubsub.on('error', (error: any) => (code = error.code));
while (!code) void pubsub.publish('t', 1);
await tellParent(code);
process.exit();
