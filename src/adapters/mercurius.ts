import type { EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';
import { checkInteger, optional } from '../base/checks';
import { invalid, MongodbEventsError, toError } from '../base/errors';
import { Fifo } from '../base/fifo';
import { HEAP_SHARE, inMib } from '../base/heap';
import { estimateMemory } from '../payload/estimate-memory';
import { type AdapterOptions, checkAdapterOptions, listen, reportRefusal } from './synchronous-host';

/** The bytes held for a client that is not reading. An iterator has the same limit. */
const MAX_BYTES = HEAP_SHARE / 2;

export interface MercuriusPubSubOptions extends AdapterOptions {
  /**
   * Messages held for a client that is not reading. Past this, its subscription ends with `SUBSCRIBER_OVERFLOW`.
   * @default 10_000
   */
  bufferSize?: number;
}

/** What Mercurius takes as `subscription.pubsub`. */
export interface MercuriusPubSub {
  /** The MongodbPubSub. Mercurius's types ask for it, and its code does not use it. */
  emitter: EventEmitter;
  subscribe(topics: string | string[], queue: Readable, options?: { pattern?: boolean }): Promise<void>;
  publish(event: { topic: string; payload: unknown }, callback?: (error?: Error) => void): void;
}

export function createMercuriusPubSub(options: MercuriusPubSubOptions): MercuriusPubSub {
  const bus = checkAdapterOptions('createMercuriusPubSub', options, ['bufferSize']);
  const { pubsub } = options;
  const bufferSize = optional(checkInteger, 'bufferSize', options.bufferSize, 1) ?? 10_000;

  return {
    emitter: pubsub as EventEmitter,

    async subscribe(topics, queue, subscribeOptions) {
      // Mercurius calls these when the client leaves, and expects us to create the list.
      const closers = ((queue as { close?: (() => void)[] }).close ??= []);
      const end = (error?: Error): void => {
        for (const close of closers) close();
        if (error) queue.destroy(error);
        else queue.push(null);
      };
      const weights = new Fifo<number>();
      let bytes = 0;
      const payload = (value: unknown): void => {
        // In a stream, null means the end.
        if (value === null) throw invalid('Mercurius cannot deliver a null payload. Publish an object.');
        while (weights.length > queue.readableLength) bytes -= weights.shift()!;
        if (queue.readableLength >= bufferSize) return end(overflow(`${bufferSize} messages`, ', or raise bufferSize'));
        if (bytes >= MAX_BYTES) return end(overflow(inMib(MAX_BYTES)));
        if (queue.destroyed) return;
        queue.push(value);
        if (queue.readableLength > weights.length) {
          const weight = estimateMemory(value);
          weights.push(weight);
          bytes += weight;
        }
      };
      const stop = listen(bus, topics, { payload, gap: end, end }, subscribeOptions?.pattern);
      closers.push(stop);
      queue.once('close', stop);
      await bus.listening().catch((error: unknown) => {
        stop();
        throw error;
      });
    },

    publish({ topic, payload }, callback) {
      pubsub
        .publish(topic, payload)
        .then(
          () => callback?.(),
          (error: unknown) => (callback ? callback(toError(error)) : reportRefusal(bus, error)),
        )
        .catch(bus.reportError);
    },
  };
}

function overflow(behind: string, fix = ''): MongodbEventsError {
  return new MongodbEventsError('SUBSCRIBER_OVERFLOW', `The subscriber fell ${behind} behind. Read faster${fix}.`);
}
