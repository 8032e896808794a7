import type { Message } from '../../bus/types';
import type { PubSubIterator } from '../../pubsub/types';

/**
 * Filters messages by the client's permissions, and masks errors. It yields the original message objects, because shared
 * execution recognises a message by its identity.
 */
export function eventStream(
  messages: PubSubIterator<Message>,
  mayRead: ((topic: string) => Promise<boolean>) | undefined,
  toClientError: (error: unknown) => Error,
): AsyncIterableIterator<Message> {
  const fail = (error: unknown): Promise<IteratorResult<Message>> => messages.throw(toClientError(error));

  // Unlike in withFilter, a check that fails ends the stream: skipping the message would lose it silently.
  const nextReadable = async (): Promise<IteratorResult<Message>> => {
    for (;;) {
      const result = await messages.next();
      if (result.done || (await mayRead!(result.value.topic))) return result;
    }
  };

  return {
    next: mayRead ? () => nextReadable().catch(fail) : () => messages.next().catch(fail),
    return: () => messages.return(),
    throw: (error) => messages.throw(error),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}
