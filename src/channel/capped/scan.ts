import type { Document, FindOptions, Long, ObjectId } from 'mongodb';
import { buffered } from '../../database/documents';
import { Code, codeOf, transient } from '../../database/driver-errors';
import { idText } from '../../database/id-text';
import { bsonBytes } from '../../payload/bson-size';
import { type Attempt, type Entry, type Recent, type RecentRequest, release } from '../transport';

/** A stored document without its content. */
export interface Row {
  id: string;
  _id: ObjectId;
  bytes: number;
  /** Rises in natural order, but only on the server that it came from. */
  recordId: number;
}

export function recordIdOf(document: Document): number {
  const id = document.$recordId as number | Long;
  return typeof id === 'number' ? id : id.toNumber();
}

/** Visits rows from the newest backwards until `visit` returns false. Returns whether it ran out of rows instead. */
export function scanRows(attempt: Attempt, visit: (row: Row) => boolean, limit?: number): Promise<boolean> {
  const options = {
    projection: { bytes: { $bsonSize: '$$ROOT' } },
    showRecordId: true,
    batchSize: 1100,
    ...(limit && { limit }),
  };
  return scanBackwards(attempt, options, (row) =>
    visit({ id: idText(row._id), _id: row._id as ObjectId, bytes: row.bytes as number, recordId: recordIdOf(row) }),
  );
}

/**
 * Reads backwards from the newest document to the wanted ones, so its cost does not depend on the collection's size.
 */
export async function readRecent(attempt: Attempt, request: RecentRequest): Promise<Recent> {
  const wanted = new Set(request.wanted.map((position) => (position === 'earliest' ? position : position.id)));
  const entries: Entry[] = [];
  let bytes = 0;
  const complete = await scanBackwards(attempt, { batchSize: request.minDocuments }, (document) => {
    bytes += bsonBytes(document);
    if (entries.length > 0 && (bytes > request.maxBytes || entries.length >= request.maxDocuments)) return false;
    const id = idText(document._id);
    entries.push({ id, document });
    wanted.delete(id);
    return wanted.size > 0 || entries.length < request.minDocuments;
  });
  return { entries: entries.reverse(), complete };
}

export async function readNewest(attempt: Attempt): Promise<Entry> {
  const document = await attempt.reply(attempt.collection.findOne({}, { sort: { $natural: -1 } }));
  if (!document) throw transient('the channel is being made again');
  return { id: idText(document._id), document };
}

async function scanBackwards(
  attempt: Attempt,
  options: FindOptions,
  visit: (document: Document) => boolean,
): Promise<boolean> {
  const cursor = attempt.collection.find({}, { ...options, sort: { $natural: -1 } });
  let read: Promise<boolean> | undefined;
  try {
    while (await attempt.reply((read = cursor.hasNext()))) {
      for (const document of buffered(cursor)) if (!visit(document)) return false;
    }
    return true;
  } catch (error) {
    // The scan has reached documents that are being evicted, which is the end of the collection.
    if (codeOf(error) === Code.CappedPositionLost) return true;
    throw error;
  } finally {
    release(cursor, cursor.id ? undefined : read);
  }
}
