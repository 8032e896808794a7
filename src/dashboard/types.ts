import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AnyPayload } from '../bus/types';
import type { MongodbPubSub } from '../pubsub/pubsub';
import type { WorkQueues } from '../queues/work-queues';
import type { Scheduler } from '../scheduler/scheduler';

/** `'read'` sees everything, payloads included, and changes nothing. `false` sees nothing. */
export type DashboardAccess = 'read' | 'write' | false;

export interface DashboardParts {
  pubsub: MongodbPubSub<AnyPayload>;
  /** Adds the pages of schedules. It need not be started. */
  scheduler?: Scheduler | undefined;
  /** Adds the pages of queues and jobs. */
  queues?: WorkQueues | undefined;
}

export interface DashboardOptions<Incoming = IncomingMessage> extends DashboardParts {
  /** Is asked for every request, and every 10 s for an open tail. If it throws, the request is refused. */
  authorize: (request: Incoming) => DashboardAccess | PromiseLike<DashboardAccess>;
}

export type DashboardHandler<Incoming extends IncomingMessage = IncomingMessage> = (
  request: Incoming,
  response: ServerResponse,
  next?: (error?: unknown) => void,
) => void;

/** It never rejects. */
export type DashboardFetchHandler<Incoming extends Request = Request> = (request: Incoming) => Promise<Response>;
