import type { Bus } from '../bus/bus';
import type { OutgoingMessage } from '../channel/format';
import { isItemFault } from '../channel/writer';
import type { IsHeld } from './types';

/**
 * Writes messages to the channel, and waits for a majority. When a write fails, none of the later ones is made, since they
 * would overtake it. A message that is at fault itself goes to `onRefused`, and stops no other.
 */
export async function publishInOrder<Message extends OutgoingMessage>(
  bus: Bus,
  messages: Message[],
  isHeld: IsHeld,
  onRefused: (message: Message, error: unknown) => void,
): Promise<void> {
  const failures: unknown[] = [];
  const permit = { wanted: (): boolean => failures.length === 0 && isHeld() };
  // Messages that go into one write share its promise.
  const writes = new Map<Promise<void>, Message[]>();
  for (const message of messages) {
    const { topic, payload, key, to, trace } = message;
    const written = bus.write({ topic, payload, key, to, trace, durable: true, permit });
    if (!writes.get(written)?.push(message)) writes.set(written, [message]);
  }
  await Promise.all(
    [...writes].map(([written, some]) =>
      written.catch((error: unknown) => {
        if (!isItemFault(error)) failures.push(error);
        else for (const message of some) onRefused(message, error);
      }),
    ),
  );
  if (failures.length > 0) throw failures[0];
}
