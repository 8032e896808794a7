// Publishes without awaiting, and tells the parent where each failure has surfaced.
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub } from '../../../src';
import { instrument } from '../../../src/telemetry';

const { uri, instrumented } = childConfig<any>();
const pubsub = new MongodbPubSub({ uri, channelOptions: { size: 4096 }, maxBacklogBytes: 20_000 });
if (instrumented) instrument(pubsub);
pubsub.on('error', (error: any) => void tellParent(`error ${error.code}`));
process.on('unhandledRejection', (error: any) => void tellParent(`unhandled ${error.code}`));
void pubsub.publish('t', 'x'.repeat(15_000));
void pubsub.publish('t', 'x'.repeat(15_000));
void pubsub.publish('t', 1).then(() => setImmediate(() => void tellParent('end')));
