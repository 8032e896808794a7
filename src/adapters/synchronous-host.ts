// Shared by the adapters for EventEmitter, Yoga and Mercurius. Their interfaces are synchronous, so there is no promise
// to await or to reject.
import { detach } from '../base/async-context';
import { checkOptions } from '../base/checks';
import { isOurError } from '../base/errors';
import { type Bus, busOf } from '../bus/bus';
import type { Observer } from '../bus/observer';
import { CallbackSubscriber, type Interest, type PushResult } from '../bus/subscriber';
import type { AnyPayload, Message } from '../bus/types';
import { currentInterceptor } from '../pubsub/interception';
import { checkInterest } from '../pubsub/options';
import type { MongodbPubSub } from '../pubsub/pubsub';

/** Hosts buffer what we deliver, and Yoga only 1,024 values. So after this many we yield to their consumers. */
const DELIVERIES_PER_TURN = 256;

export interface AdapterOptions {
  pubsub: MongodbPubSub<AnyPayload>;
}

interface Listener {
  payload(payload: unknown, cursor: string): void;
  gap?(error: Error): void;
  /** No further message will come: the instance was closed, or cannot read its channel. */
  end?(error?: Error): void;
}

export function checkAdapterOptions(name: string, options: AdapterOptions, others: string[] = []): Bus {
  const bus = busOf(options?.pubsub);
  checkOptions(`the options of ${name}`, options, ['pubsub', ...others]);
  return bus;
}

/** Listens at once, and through any outage, until the returned function is called. */
export function listen(bus: Bus, topics: unknown, listener: Listener, pattern?: boolean): () => void {
  bus.checkOpen();
  const subscriber = new HostSubscriber(bus, checkInterest(topics, { pattern }), listener);
  void bus.subscribe(subscriber);
  currentInterceptor()?.callback(bus);
  return () => bus.unsubscribe(subscriber);
}

/** Sends a failed publish to `'error'`, unless the database caused it: those are reported there already. */
export function reportRefusal(bus: Bus, error: unknown): void {
  const refused = isOurError(error) && ['INVALID_ARGUMENT', 'PAYLOAD_TOO_LARGE', 'CLOSED'].includes(error.code);
  if (refused) bus.reportError(error);
}

/** One subscriber may serve the listeners of many callers, so it runs outside any caller's async context. */
class HostSubscriber extends CallbackSubscriber {
  #deliveries = 0;

  constructor(
    bus: Bus,
    interest: Interest,
    private readonly listener: Listener,
  ) {
    super(interest, ({ payload, cursor }) => listener.payload(payload, cursor), bus.reportError, {
      inContext: detach,
    });
  }

  override deliver(message: Message, observer?: Observer): PushResult {
    super.deliver(message, observer);
    return ++this.#deliveries % DELIVERIES_PER_TURN === 0 ? 'full' : 'taken';
  }

  override gap(error?: Error): void {
    this.listener.gap?.(error!);
  }

  override end(error?: Error): void {
    this.listener.end?.(error);
  }
}
