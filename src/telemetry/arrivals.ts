import { type Context, context } from '@opentelemetry/api';
import type { Message } from '../bus/types';

/** On a message. As a field, it is also on the copy that a `commonMessageHandler` makes. */
const ARRIVAL = Symbol.for('graphql-mongodb-events.arrival');
/** Global, so that both builds of the library share it. Payloads are the application's, and get no field. */
const BY_PAYLOAD = Symbol.for('graphql-mongodb-events.arrivals');

const byPayload = ((globalThis as { [BY_PAYLOAD]?: WeakMap<object, Context> })[BY_PAYLOAD] ??= new WeakMap());

export function arrived(message: Message & { [ARRIVAL]?: Context }, arrival: Context): void {
  message[ARRIVAL] = arrival;
  const payload: unknown = message.payload;
  if (typeof payload === 'object' && payload !== null) byPayload.set(payload, arrival);
}

/**
 * The context in which a message arrived, for an iterator's consumer to go on from. Pass the message, or its payload if
 * that is an object. Anything else gives the active context.
 */
export function contextOf(messageOrPayload: unknown): Context {
  const onMessage = (messageOrPayload as { [ARRIVAL]?: Context } | null | undefined)?.[ARRIVAL];
  return onMessage ?? byPayload.get(messageOrPayload as object) ?? context.active();
}
