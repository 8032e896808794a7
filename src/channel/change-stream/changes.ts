import type { ChangeStreamOptions, Document, ObjectId, Timestamp } from 'mongodb';
import { Code, codeOf } from '../../database/driver-errors';
import { idText } from '../../database/id-text';
import { type Attempt, type Entry, isStored } from '../transport';

export interface Change {
  _id: { _data: string };
  operationType: 'insert' | 'invalidate';
  clusterTime: Timestamp;
  fullDocument: Document;
}

/** One second as a cluster time. The high 32 bits are seconds, and the low 32 bits are a counter. */
export const SECOND = 1n << 32n;

/**
 * Returns a cluster time such that a query from now on sees every write up to it, and every later write has a later
 * time. Callers also use the result to get the Timestamp class of the driver copy.
 */
export async function operationTime(attempt: Attempt): Promise<Timestamp> {
  const read = async (readConcern: Document): Promise<Timestamp> => {
    const command = { find: attempt.collection.collectionName, projection: { _id: 1 }, limit: 1, singleBatch: true };
    return (await attempt.reply(attempt.db.command({ ...command, readConcern }))).operationTime as Timestamp;
  };
  // Ask the collection's own shards. A router's time can be ahead of theirs.
  const time = await read({ level: 'local' });
  // A write gets its time before it commits. This waits for those, and brings every shard up to that time.
  await read({ level: 'local', afterClusterTime: time });
  return time;
}

export function timeOf({ t, i }: Timestamp): bigint {
  return BigInt(t) * SECOND + BigInt(i);
}

/** A resume token starts with the cluster time up to which the server has scanned the oplog. */
export function timeOfToken(token: Change['_id'] | undefined): bigint | undefined {
  const hex = /^82([0-9A-F]{16})/.exec(token?._data ?? '')?.[1];
  return hex === undefined ? undefined : BigInt(`0x${hex}`);
}

export function startingAt(time: bigint, sample: Timestamp): ChangeStreamOptions {
  const TimestampClass = sample.constructor as typeof Timestamp;
  return { startAtOperationTime: new TimestampClass({ t: Number(time / SECOND), i: Number(time % SECOND) }) };
}

export function entryOf({ _id, clusterTime, fullDocument }: Change): Entry & { time: bigint } {
  return { id: idText(fullDocument._id), time: timeOf(clusterTime), token: _id._data, document: fullDocument };
}

export function isHistoryLost(error: unknown): boolean {
  return codeOf(error) === Code.ChangeStreamHistoryLost || codeOf(error) === Code.ChangeStreamFatalError;
}

/** Finds the first insert in a change stream whose document is still stored. The oplog also holds deleted ones. */
export class Earliest {
  #reached = false;

  private constructor(private readonly at: Date) {}

  static async find(attempt: Attempt): Promise<Earliest | undefined> {
    const options = { sort: { at: 1 }, projection: { at: 1 } } as const;
    const oldest = await attempt.reply(attempt.collection.findOne({ at: { $type: 'date' } }, options));
    return oldest ? new Earliest(oldest.at as Date) : undefined;
  }

  get time(): bigint {
    return BigInt(Math.floor(this.at.getTime() / 1000) - 1) * SECOND;
  }

  /** Whether this entry is the first stored document or a later one. Call it for each entry in order. */
  async precedes(attempt: Attempt, { document }: Entry): Promise<boolean> {
    if (this.#reached) return true;
    if (document.at < this.at) return false;
    return (this.#reached = await isStored(attempt, document._id as ObjectId));
  }
}
