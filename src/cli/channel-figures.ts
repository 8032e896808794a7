import type { Collection, ObjectId } from 'mongodb';
import type { TransportName } from '../channel/choose-transport';
import { collectionOf } from '../database/database';
import { Code, codeOf } from '../database/driver-errors';
import type { Target } from './target';
import { bytes, count, duration, round } from './text';

const WINDOW_MS = 60_000;
const MAX_DOCUMENTS = 20_000;

interface ChannelFigures {
  name: string;
  transport: TransportName;
  /** The caps of a capped channel. */
  sizeBytes: number | null;
  maxDocuments: number | null;
  messagesPerSecond: number;
  bytesPerSecond: number;
  /** How long a message stays stored. Null if nothing removes it: a quiet capped channel, or a missing TTL index. */
  holdsMs: number | null;
}

interface Row {
  _id: unknown;
  at?: unknown;
  bytes: number;
  messages: number;
}

const MESSAGES_OF_PART = { $cond: [{ $isArray: '$$this.messages' }, { $size: '$$this.messages' }, 1] };
const MESSAGES = {
  $cond: [
    { $isArray: '$packed' },
    { $sum: { $map: { input: '$packed', in: MESSAGES_OF_PART } } },
    { $cond: ['$event', 1, 0] },
  ],
};

/** The rate is that of the last minute, or of as much of it as is stored and quick to read. */
export async function measureChannel(target: Target): Promise<ChannelFigures> {
  const info = await target.find();
  if (!info) throw await target.noChannel();
  const { capped, size = Infinity, max = 0 } = info.options;
  const maxDocuments = max > 0 && max < 2 ** 31 - 1 ? max : Infinity;
  const collection = collectionOf(target.db, target.channel);
  const now = (await target.now()).getTime();

  const recent = await readRecent(collection, now - WINDOW_MS);
  const isFull = recent.bytes > size / 2 || recent.documents >= Math.min(maxDocuments, MAX_DOCUMENTS);
  const spanMs = !recent.coversWindow && isFull ? Math.max(1, now - recent.since) : WINDOW_MS;
  const holdsMs = capped
    ? Math.min(size / recent.bytes, maxDocuments / recent.documents) * spanMs
    : Number((await collection.indexes()).find(({ name }) => name === 'expiry')?.expireAfterSeconds) * 1000;
  const finite = (value: number): number | null => (Number.isFinite(value) ? Math.round(value) : null);
  return {
    name: target.channel,
    transport: capped ? 'capped' : 'change-stream',
    sizeBytes: finite(size),
    maxDocuments: finite(maxDocuments),
    messagesPerSecond: (recent.messages * 1000) / spanMs,
    bytesPerSecond: (recent.bytes * 1000) / spanMs,
    holdsMs: finite(holdsMs),
  };
}

interface Recent {
  documents: number;
  messages: number;
  bytes: number;
  since: number;
  coversWindow: boolean;
}

async function readRecent(collection: Collection, from: number): Promise<Recent> {
  const recent = { documents: 0, messages: 0, bytes: 0, since: Infinity, coversWindow: false };
  const projection = { at: 1, bytes: { $bsonSize: '$$ROOT' }, messages: MESSAGES };
  const rows = collection.find<Row>({}, { projection, sort: { $natural: -1 }, limit: MAX_DOCUMENTS, batchSize: 500 });
  try {
    for await (const { _id, at, bytes, messages } of rows) {
      const time = (at instanceof Date ? at : (_id as Partial<ObjectId> | null)?.getTimestamp?.())?.getTime();
      if (time !== undefined && time < from) return { ...recent, coversWindow: true };
      if (time === undefined || messages === 0) continue;
      recent.since = Math.min(recent.since, time);
      recent.documents++;
      recent.messages += messages;
      recent.bytes += bytes;
    }
  } catch (error) {
    // Writers have overwritten the rest meanwhile.
    if (codeOf(error) !== Code.CappedPositionLost) throw error;
  }
  return recent;
}

export function describeChannel(figures: ChannelFigures): string {
  const { transport, sizeBytes, maxDocuments, messagesPerSecond, holdsMs } = figures;
  const rate =
    messagesPerSecond >= 1
      ? `${round(messagesPerSecond)} messages a second`
      : `${count(Math.round(messagesPerSecond * 60), 'message')} a minute`;
  if (transport === 'change-stream')
    return `It gets ${rate}, and keeps each ${holdsMs === null ? 'for ever' : `for ${duration(holdsMs)}`}.`;
  const room = bytes(sizeBytes!) + (maxDocuments === null ? '' : ` or ${count(maxDocuments, 'document')}`);
  if (holdsMs === null) return `It has room for ${room}, and got no message in the last minute.`;
  return `It has room for ${room}. At ${rate}, that holds each for ${duration(holdsMs)}.`;
}
