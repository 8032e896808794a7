// Fires schedules. With `stopAt` it sends itself a signal as the n-th command of that name starts or ends.
import { MongoClient } from 'mongodb';
import { childConfig, tellParent } from '../../../scripts/child';
import { MongodbPubSub, Scheduler, WorkQueues } from '../../../src';

const { uri, leaseMs, skewMs, define, stopAt } = childConfig<any>();
if (skewMs) {
  const RealDate = Date;
  globalThis.Date = new Proxy(RealDate, {
    construct: (_, args) =>
      args.length > 0 ? Reflect.construct(RealDate, args) : new RealDate(RealDate.now() + skewMs),
    get: (_, name) => (name === 'now' ? () => RealDate.now() + skewMs : Reflect.get(RealDate, name)),
  });
}

const client = new MongoClient(uri, { monitorCommands: true });
if (stopAt) {
  const { command, collection, when, signal, count = 1 } = stopAt;
  const requests: number[] = [];
  client.on('commandStarted', (event) => {
    if (event.command[command] === collection && !event.command.documents?.[0].type) requests.push(event.requestId);
  });
  client.on(when === 'before' ? 'commandStarted' : 'commandSucceeded', ({ requestId }: any) => {
    if (requestId !== requests[count - 1]) return;
    process.send!('stopping');
    process.kill(process.pid, signal);
  });
}
const pubsub = new MongodbPubSub({ connectionDb: client.db() });
const scheduler = new Scheduler({ pubsub, queues: new WorkQueues({ pubsub }), leaseMs });
if (define) await scheduler.scheduleMany(define);
await scheduler.start();
process.once('message', () => void pubsub.close().then(() => client.close()));
await tellParent('ready');
