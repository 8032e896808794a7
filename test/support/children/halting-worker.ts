// Works off the queue `q`, and sends itself a signal in the middle of its first transaction that sets this state.
import { MongoClient } from 'mongodb';
import { childConfig } from '../../../scripts/child';
import { MongodbPubSub, WorkQueues } from '../../../src';

const { uri, state, signal, leaseMs } = childConfig<any>();
const client = new MongoClient(uri, { monitorCommands: true });
let chosen: number | undefined;
client.on('commandStarted', ({ command, requestId }) => {
  if (command.startTransaction && command.updates?.[0].u.$set?.state === state) chosen ??= requestId;
});
client.on('commandSucceeded', ({ requestId }) => {
  if (requestId !== chosen) return;
  process.send!('halting');
  process.kill(process.pid, signal);
});
const pubsub = new MongodbPubSub({ connectionDb: client.db() });
new WorkQueues({ pubsub, leaseMs }).on('warning', () => {}).work('q', () => {}, { concurrency: 10 });
process.once('message', () => void pubsub.close().then(() => client.close()));
