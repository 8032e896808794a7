import { type Context, context } from '@opentelemetry/api';
import { TRACE, type TracedMessage } from '../bus/observer';

/** Global, so that both builds of the library share it. Payloads are the application's, and get no field. */
const BY_PAYLOAD = Symbol.for('graphql-mongodb-events.arrivals');

const byPayload = ((globalThis as { [BY_PAYLOAD]?: WeakMap<object, Context> })[BY_PAYLOAD] ??= new WeakMap());

export function arrived(message: TracedMessage, arrival: Context): void {
  const trace = message[TRACE];
  const payload: unknown = message.payload;
  if (trace) trace.context = arrival;
  if (typeof payload === 'object' && payload !== null) byPayload.set(payload, arrival);
}

/**
 * The context in which a message arrived, for an iterator's consumer to go on from. Pass the message, or its payload if
 * that is an object. Anything else gives the active context.
 */
export function contextOf(messageOrPayload: unknown): Context {
  const onMessage = (messageOrPayload as TracedMessage | null | undefined)?.[TRACE]?.context as Context | undefined;
  return onMessage ?? byPayload.get(messageOrPayload as object) ?? context.active();
}
