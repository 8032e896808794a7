import type { ChangeStream, ChangeStreamOptions, Document, ObjectId, Timestamp } from 'mongodb';
import { READ_OPTIONS } from '../../database/database';
import { Code, codeOf } from '../../database/driver-errors';
import { idText } from '../../database/id-text';
import { type Attempt, type Entry, isStored } from '../transport';

export interface Change {
  _id: { _data: string };
  operationType: 'insert' | 'invalidate';
  clusterTime: Timestamp;
  fullDocument: Document;
  /** In place of that, if it was left undecoded. */
  undecoded?: [Uint8Array];
}

/** One second as a cluster time, whose high half is seconds and whose low half a counter. */
export const SECOND = 1n << 32n;

const PIPELINE = [
  { $match: { operationType: { $in: ['insert', 'invalidate'] } } },
  { $project: { operationType: 1, clusterTime: 1, fullDocument: 1 } },
];

/** The driver needs a change's `_id`, and leaves as bytes only what lies in an array. */
const UNDECODED = {
  stage: { $project: { operationType: 1, clusterTime: 1, undecoded: ['$fullDocument'] } },
  options: { fieldsAsRaw: { undecoded: true } },
};

/** The time of the server's latest operation. It also serves as a sample of the driver copy's Timestamp class. */
export async function operationTime(attempt: Attempt): Promise<Timestamp> {
  return (await attempt.reply(attempt.db.command({ hello: 1 }))).operationTime as Timestamp;
}

export function timeOf({ t, i }: Timestamp): bigint {
  return BigInt(t) * SECOND + BigInt(i);
}

/** A resume token starts with the time up to which the server has looked. */
export function timeOfToken(token: unknown): bigint | undefined {
  const hex = /^82([0-9A-F]{16})/.exec((token as { _data?: string } | null)?._data ?? '')?.[1];
  return hex === undefined ? undefined : BigInt(`0x${hex}`);
}

export function startingAt(time: bigint, sample: Timestamp): ChangeStreamOptions {
  const TimestampClass = sample.constructor as typeof Timestamp;
  return { startAtOperationTime: new TimestampClass({ t: Number(time / SECOND), i: Number(time % SECOND) }) };
}

/** `stages` take and give changes, and must let an invalidate through. */
export function watchInserts(
  attempt: Attempt,
  options: ChangeStreamOptions,
  stages: Document[] = [],
  isUndecoded = false,
): ChangeStream<Document, Change> {
  // A change stream takes no other read concern, and would inherit the collection's.
  const { db, collection } = attempt;
  return db
    .collection(collection.collectionName, {
      ...READ_OPTIONS,
      ...(isUndecoded && UNDECODED.options),
      readConcern: { level: 'majority' },
    })
    .watch<Document, Change>([...PIPELINE, ...stages, ...(isUndecoded ? [UNDECODED.stage] : [])], options);
}

/** Whether the stream's next change takes a read. Driver 6 tells that only through its cursor. */
export function isDrained(stream: ChangeStream<Document, Change>): boolean {
  const counter = 'bufferedCount' in stream ? stream : (stream as { cursor?: { bufferedCount(): number } }).cursor;
  return counter?.bufferedCount() === 0;
}

export function entryOf({ _id, clusterTime, fullDocument }: Change): Entry & { time: bigint } {
  return { id: idText(fullDocument._id), time: timeOf(clusterTime), token: _id._data, document: fullDocument };
}

export function isHistoryLost(error: unknown): boolean {
  return codeOf(error) === Code.ChangeStreamHistoryLost || codeOf(error) === Code.ChangeStreamFatalError;
}

/** Where the stored documents begin in the stream. The oplog also holds inserts that have since been deleted. */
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

  /** Ask for each entry in turn. */
  async precedes(attempt: Attempt, { document }: Entry): Promise<boolean> {
    if (this.#reached) return true;
    if (document.at < this.at) return false;
    return (this.#reached = await isStored(attempt, document._id as ObjectId));
  }
}
