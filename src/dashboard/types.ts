import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AnyPayload } from '../bus/types';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { WorkQueues } from '../queues/work-queues';
import type { Scheduler } from '../scheduler/scheduler';

/** `'read'` sees everything, payloads included, and changes nothing. `false` sees nothing. */
export type DashboardAccess = 'read' | 'write' | false;

export interface DashboardOptions<Request extends IncomingMessage = IncomingMessage> {
  pubsub: MongodbPubSub<AnyPayload>;
  /** Adds the pages of schedules. It need not be started. */
  scheduler?: Scheduler | undefined;
  /** Adds the pages of queues and jobs. */
  queues?: WorkQueues | undefined;
  /** Is asked for every request, and every 10 s for an open tail. If it throws, the request is refused. */
  authorize: (request: Request) => DashboardAccess | PromiseLike<DashboardAccess>;
}

export type DashboardHandler<Request extends IncomingMessage = IncomingMessage> = (
  request: Request,
  response: ServerResponse,
  next?: (error?: unknown) => void,
) => void;
