// The one seam for traces and metrics. Nothing here runs until an observer is set.
import { detach } from '../base/async-context';
import type { Trace } from '../channel/format';
import type { Payload } from '../payload/encode';
import type { Message } from './types';

/** Under this key an observed instance's messages carry their trace, in either build of the library. */
export const TRACE = Symbol.for('graphql-mongodb-events.trace');

/** About what an open span and its promises take. */
const OBSERVATION_MEMORY = 4000;

/** Copies of a message share this. */
export interface MessageTrace {
  /** As it was stored, by any writer. */
  stored: unknown;
  /** Whether an iterator has yielded the message. */
  isReceived?: boolean;
  /** The observer's own context of that. */
  context?: unknown;
}

export type TracedMessage = Message & { [TRACE]?: MessageTrace };

export interface Operation {
  /** `schedule` stores definitions, `fire` reads an occurrence's source, and `receive` is an iterator's pull. */
  name: 'send' | 'schedule' | 'fire' | 'receive' | 'process';
  /** What the topic leads to. Definitions that are stored together may differ in this, and in their topics. */
  target: 'subscribers' | 'queues' | undefined;
  topic: string | undefined;
  /** It goes on from this stored trace, which any writer may have made. Without `cause`, it belongs to the caller's. */
  cause?: { trace: unknown };
  message?: TracedMessage;
  job?: { id: string; queue: string; attempt: number };
  group?: string | undefined;
  scheduleKey?: string | undefined;
  count?: number;
}

export interface Observation {
  /** What to store with the work, so that its handler goes on from here. */
  trace(): Trace | undefined;
  /** Runs the application's code as part of the operation. */
  run<T>(work: () => T): T;
  /** Only the first call counts. */
  end(error?: Error): void;
}

/** No method of it, or of its observations, throws anything but what `work` throws. Each runs `work` once, at once. */
export interface Observer {
  start(operation: Operation): Observation;
}

/** Marks a callback that only looks on, as the dashboard's do. It is not observed, and gets messages as they were published. */
export const ONLOOKER = Symbol.for('graphql-mongodb-events.onlooker');

export function onlooker<Callback extends object>(callback: Callback): Callback {
  return Object.assign(callback, { [ONLOOKER]: true });
}

export interface Observable {
  readonly observer: Observer | undefined;
}

/** What the code that delivers messages needs from its bus. */
export interface DeliveryHooks extends Observable {
  reportError(error: unknown): void;
}

/** Returns the write's own promise, which from then on counts as handled. */
export function observeWrite<T>(
  observer: Observer,
  operation: Operation,
  write: (trace: Trace | undefined) => Promise<T>,
): Promise<T> {
  const observation = observer.start(operation);
  const trace = observation.trace();
  const written = detach(() => write(trace));
  written.then(
    () => observation.end(),
    (error: Error) => observation.end(error),
  );
  return written;
}

/** The payload as a backlog has to count it while its write is observed. */
export function withObservation(payload: Payload): Payload {
  return { ...payload, memory: payload.memory + OBSERVATION_MEMORY };
}

export function observeMessage(observer: Observer, name: 'receive' | 'process', message: TracedMessage): Observation {
  const { topic, schedule } = message;
  const trace = message[TRACE]?.stored;
  return observer.start({ name, target: 'subscribers', topic, cause: { trace }, message, scheduleKey: schedule?.key });
}

/** Call it when an iterator yields a message. All iterators of an instance share one observation, at the first pull. */
export function observeReceipt(observer: Observer, message: TracedMessage): void {
  const trace = message[TRACE];
  if (!trace || trace.isReceived) return;
  trace.isReceived = true;
  observeMessage(observer, 'receive', message).end();
}
