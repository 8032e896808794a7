// Each call has a wrong payload. types.test.ts reads what the compiler says.
import type { MongodbPubSub, Scheduler, WorkQueues } from 'graphql-mongodb-events';

interface Topics {
  signedUp: { email: string };
  left: number;
}
interface Jobs {
  mail: { payload: { to: string } };
  resize: { payload: number };
}
declare const pubsub: MongodbPubSub<Topics>;
declare const queues: WorkQueues<Jobs>;
declare const scheduler: Scheduler<Topics, Jobs>;

void pubsub.publish('signedUp', { email: 1 });
void queues.publish('mail', { to: 1 });
void queues.request('mail', { to: 1 });
void scheduler.schedule({ topic: 'mail', payload: { to: 1 }, deliverTo: 'queues' });
