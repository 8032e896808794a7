import { toError } from '../base/errors';
import { BUS } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { IteratorBuffer } from './iterator-buffer';
import { BufferIterator } from './buffer-iterator';
import { checkBufferOptions } from './options';
import type { MongodbPubSub } from './pubsub';
import type { IteratorOptions, PubSubIterator } from './types';

interface Engine {
  subscribe(topic: string, onMessage: (payload: AnyPayload) => void, options: AnyPayload): Promise<number>;
  unsubscribe(id: number): unknown;
}

/** An async iterator over the topics of any `PubSubEngine`. It subscribes at once, and its queue is bounded. */
export class PubSubAsyncIterator<T = AnyPayload> implements PubSubIterator<T> {
  readonly #inner: PubSubIterator<T>;

  constructor(engine: Engine, topics: string | readonly string[], options?: IteratorOptions) {
    // Our own iterator also learns of gaps and of closing, which the interface has no way to tell.
    this.#inner =
      BUS in engine
        ? (engine as unknown as MongodbPubSub).asyncIterator<T>(topics, options)
        : iterate<T>(engine, [topics].flat(), options);
  }

  next(): Promise<IteratorResult<T>> {
    return this.#inner.next();
  }

  return(value?: unknown): Promise<IteratorResult<T>> {
    return this.#inner.return(value);
  }

  throw(error?: unknown): Promise<IteratorResult<T>> {
    return this.#inner.throw(error);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}

function iterate<T>(engine: Engine, topics: string[], options: IteratorOptions | undefined): PubSubIterator<T> {
  const buffer = new IteratorBuffer<T>(checkBufferOptions(options));
  const fail = (error: unknown): void => buffer.end(toError(error));
  const push = (payload: T): void =>
    void buffer.push(payload, typeof payload === 'object' && payload !== null ? payload : [payload]);
  const ids = buffer.open ? topics.map(async (topic) => engine.subscribe(topic, push, options ?? {})) : [];
  for (const id of ids) id.catch(fail);
  buffer.onEnd = () => {
    for (const id of ids) id.then((value) => engine.unsubscribe(value)).catch(fail);
  };
  return new BufferIterator(buffer);
}
