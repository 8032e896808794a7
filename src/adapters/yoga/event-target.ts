import type { AnyPayload } from '../../bus/types';
import { type AdapterOptions, checkAdapterOptions, listen, reportRefusal } from '../synchronous-host';

type Listener = ((event: AnyPayload) => unknown) | { handleEvent(event: AnyPayload): unknown };

/** What Yoga's `createPubSub` takes as `eventTarget`. An event's `type` is the topic, and its `detail` the payload. */
export interface MongodbEventTarget {
  addEventListener(type: string, listener: Listener | null): void;
  removeEventListener(type: string, listener: Listener | null): void;
  /** Publishes without waiting. A failure goes to the `'error'` event of `pubsub`. */
  dispatchEvent(event: { type: string; detail?: unknown }): boolean;
}

/** An event target for `createPubSub` of GraphQL Yoga, which TypeGraphQL 2 uses too. */
export function createEventTarget(options: AdapterOptions): MongodbEventTarget {
  const bus = checkAdapterOptions('createEventTarget', options);
  const { pubsub } = options;
  const topics = new Map<string, Map<Listener, () => void>>();

  return {
    addEventListener(type, listener) {
      const listeners = topics.get(type) ?? new Map<Listener, () => void>();
      if (!listener || listeners.has(listener)) return;
      const payload = (detail: unknown): void => {
        const event = new CustomEvent(type, { detail });
        const result = typeof listener === 'function' ? listener(event) : listener.handleEvent(event);
        if (result instanceof Promise) result.catch(bus.reportError);
      };
      topics.set(type, listeners.set(listener, listen(bus, type, { payload })));
    },

    removeEventListener(type, listener) {
      const listeners = topics.get(type);
      if (!listener || !listeners) return;
      listeners.get(listener)?.();
      listeners.delete(listener);
      if (listeners.size === 0) topics.delete(type);
    },

    dispatchEvent({ type, detail }) {
      pubsub.publish(type, detail).catch((error: unknown) => reportRefusal(bus, error));
      return true;
    },
  };
}
