import { checkName, optional } from '../base/checks';
import type { Bus } from '../bus/bus';
import { Decoder } from '../bus/decoder';
import type { Message } from '../bus/types';
import type { ChannelDocument } from '../channel/format';
import { READ_OPTIONS } from '../database/database';
import { idText } from '../database/id-text';
import type { Storage } from './storage/storage';
import { sent } from './storage/wire';

/** Decodes the channel's documents directly. A subscription would show in `stats()` and start the reader. */
export function readPublished(bus: Bus, storage: Storage, given: unknown): Message[] {
  const { channel, codec } = bus;
  const topic = optional(checkName, 'topic', given);
  const selection = { wants: (each: string): boolean => topic === undefined || each === topic };
  const decoder = new Decoder(channel.namespace, codec, undefined, bus);
  const rows = storage.stores.get(channel.settings.name)!.find({ filter: {} });
  return rows.flatMap(({ bytes }) => {
    const document: ChannelDocument = sent(bytes, READ_OPTIONS);
    // Include messages that were addressed to another instance.
    for (const part of [document, document.packed ?? []].flat() as { to?: string }[]) delete part.to;
    return decoder.messagesOf({ id: idText(document._id), document }, selection);
  });
}
