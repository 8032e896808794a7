// The hooks for traces and metrics. Nothing here runs until an observer is set.
import { detach } from '../base/async-context';
import type { Trace } from '../channel/format';
import type { Payload } from '../payload/encode';
import type { Message } from './types';

/** The property that holds a message's trace. The ES module and CommonJS builds share the symbol. */
export const TRACE = Symbol.for('graphql-mongodb-events.trace');

/** The estimated memory of an open span and its promises. */
const OBSERVATION_MEMORY = 4000;

/** Copies of a message share this. */
export interface MessageTrace {
  /** The trace as it was stored. Any writer may have made it, so it is unchecked. */
  stored: unknown;
  /** Whether an iterator has yielded the message. */
  isReceived?: boolean;
  /** The observer's context in which the message was received. */
  context?: unknown;
}

export type TracedMessage = Message & { [TRACE]?: MessageTrace };

export interface Operation {
  /** `schedule` stores definitions, `fire` reads an occurrence's source, and `receive` is an iterator's pull. */
  name: 'send' | 'schedule' | 'fire' | 'receive' | 'process';
  /** Where the topic is delivered. It and `topic` are `undefined` for a batch of schedules that differ in them. */
  target: 'subscribers' | 'queues' | undefined;
  topic: string | undefined;
  /** The stored trace that this operation continues. Without `cause`, the operation belongs to the caller's trace. */
  cause?: { trace: unknown };
  message?: TracedMessage;
  job?: { id: string; queue: string; attempt: number };
  group?: string | undefined;
  scheduleKey?: string | undefined;
  count?: number;
}

export interface Observation {
  /** The trace to store with the message or job, so that its handler continues it. */
  trace(): Trace | undefined;
  /** Runs the application's code as part of the operation. */
  run<T>(work: () => T): T;
  /** Only the first call counts. */
  end(error?: Error): void;
}

/** An observer and its observations throw nothing but what `work` throws. `run` calls `work` once, synchronously. */
export interface Observer {
  start(operation: Operation): Observation;
}

/** Marks a callback that only monitors, as the dashboard's do. It gets no span and no `commonMessageHandler`. */
export const MONITOR = Symbol.for('graphql-mongodb-events.monitor');

export function asMonitor<Callback extends object>(callback: Callback): Callback {
  return Object.assign(callback, { [MONITOR]: true });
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

/** Adds the memory of the open span to the payload, so that the backlog limit counts it. */
export function withObservation(payload: Payload): Payload {
  return { ...payload, memory: payload.memory + OBSERVATION_MEMORY };
}

export function observeMessage(observer: Observer, name: 'receive' | 'process', message: TracedMessage): Observation {
  const { topic, schedule } = message;
  const trace = message[TRACE]?.stored;
  return observer.start({ name, target: 'subscribers', topic, cause: { trace }, message, scheduleKey: schedule?.key });
}

/** Call it when an iterator yields a message. Only the first iterator to yield it records a span. */
export function observeReceipt(observer: Observer, message: TracedMessage): void {
  const trace = message[TRACE];
  if (!trace || trace.isReceived) return;
  trace.isReceived = true;
  observeMessage(observer, 'receive', message).end();
}
