import type { Timestamp } from 'mongodb';
import { sleep } from '../../base/async';
import { backoffMs } from '../../base/backoff';
import { Fifo } from '../../base/fifo';
import { bsonBytes } from '../../payload/bson-size';
import { isResetMarker } from '../format';
import { type Attempt, type Entry, NO_DOCUMENT, type Recent, type RecentRequest, type Transport } from '../transport';
import { Earliest, entryOf, isHistoryLost, operationTime, SECOND, startingAt, timeOf, timeOfToken } from './changes';
import { StreamFollower } from './follower';
import { OrderedStream } from './ordered-stream';

export const streamTransport: Transport = {
  follow: (start) => new StreamFollower(start),
  recent: readRecent,
  end: async (attempt) => ({ id: NO_DOCUMENT, time: timeOf(await operationTime(attempt)), document: {} }),
};

const NOTHING: Recent = { entries: [], complete: false };
/** Empty batches in a row after which a stream counts as lagging. The pauses between them add up to about half a second. */
const EMPTY_BATCHES = 6;
const FIRST_PAUSE_MS = 20;
const MAX_PAUSE_MS = 2000;

/** A change stream only reads forwards, so this starts at the oldest wanted position and keeps what fits. */
async function readRecent(attempt: Attempt, request: RecentRequest): Promise<Recent> {
  const now = await operationTime(attempt);
  const read = (time: bigint, earliest?: Earliest): Promise<Recent | undefined> =>
    readUpTo(attempt, request, time, now, earliest).catch((error: unknown) => {
      if (isHistoryLost(error)) return undefined;
      throw error;
    });

  if (request.wanted.includes('earliest')) {
    const earliest = await Earliest.find(attempt);
    return earliest ? ((await read(earliest.time, earliest)) ?? NOTHING) : { entries: [], complete: true };
  }
  const oldest = request.wanted.reduce((min, wanted) => {
    const time = wanted === 'earliest' ? undefined : wanted.time;
    return time !== undefined && time < min ? time : min;
  }, timeOf(now));
  // Start a second earlier, so that the result also serves the clients that reconnect next.
  return (await read(oldest > SECOND ? oldest - SECOND : oldest)) ?? (await read(oldest)) ?? NOTHING;
}

async function readUpTo(
  attempt: Attempt,
  request: RecentRequest,
  from: bigint,
  now: Timestamp,
  earliest?: Earliest,
): Promise<Recent> {
  const { maxBytes, maxDocuments } = request;
  const until = request.until !== undefined && request.until < timeOf(now) ? request.until : timeOf(now);
  const kept = new Fifo<{ entry: Entry; bytes: number }>();
  let bytes = 0;
  let complete = earliest !== undefined;
  let since = earliest ? undefined : from - 1n;
  const stream = new OrderedStream(attempt, { ...startingAt(from, now), maxAwaitTimeMS: 10, batchSize: 10_000 });
  try {
    for (let empty = 0, reached: bigint | undefined; ;) {
      const change = await stream.next();
      if (!change) {
        // An empty batch alone does not mean the end: the server may have run out of time.
        const token = timeOfToken(stream.token);
        if (token === undefined || token >= until) break;
        // If the token does not advance, the server is waiting for a majority or for an idle shard.
        empty = token === reached ? empty + 1 : 0;
        reached = token;
        if (empty >= EMPTY_BATCHES) request.onLag();
        if (empty > 0) await sleep(backoffMs(empty, FIRST_PAUSE_MS, MAX_PAUSE_MS), attempt.signal);
        continue;
      }
      if (change.operationType === 'invalidate') return NOTHING;
      const entry = entryOf(change);
      if (entry.time > until) break;
      if (earliest && !(await earliest.precedes(attempt, entry))) continue;
      if (isResetMarker(entry.document)) {
        kept.clear();
        bytes = 0;
        since = undefined;
      }
      const item = { entry, bytes: bsonBytes(entry.document) };
      kept.push(item);
      bytes += item.bytes;
      while (kept.length > 1 && (bytes > maxBytes || kept.length > maxDocuments)) {
        bytes -= kept.shift()!.bytes;
        complete = false;
        since = undefined;
      }
    }
  } finally {
    stream.close();
  }
  return { entries: Array.from({ length: kept.length }, () => kept.shift()!.entry), complete, since };
}
