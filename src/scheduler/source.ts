import type { Document, FindCursor } from 'mongodb';
import { ignore } from '../base/async';
import { collectionOf, type Database, socketLimit } from '../database/database';
import { bsonBytes } from '../payload/bson-size';
import { MAX_PAYLOAD_BYTES, tooLarge } from '../payload/encode';
import { compileRegExps } from '../payload/type-hints';
import { estimateMemory } from '../payload/estimate-memory';
import type { Share } from './byte-budget';
import type { StoredSource } from './schedule-document';

const CHUNK_DOCUMENTS = 500;
const CHUNK_BYTES = 512 * 1024;
const READ_DEADLINE_MS = 10 * 60_000;

/** Every match, for one message. They are held in `share`. */
export async function loadDocuments(database: Database, source: StoredSource, share: Share): Promise<Document[]> {
  const documents: Document[] = [];
  let bytes = 0;
  for await (const chunk of streamDocuments(database, source, { share, bytesWithEach: 0 })) {
    bytes += bsonBytes(chunk);
    if (bytes > MAX_PAYLOAD_BYTES) throw tooLarge('Without perDocument, what the source matches', '15 MiB');
    documents.push(...chunk);
  }
  return documents;
}

export interface StreamOptions {
  /** Each document is added to it. */
  share: Share;
  /** What will be made for each document, such as a copy of the payload. */
  bytesWithEach: number;
  after?: { id?: unknown };
}

/** The matches in small chunks, in the order of their ids, so that a later run can go on `after` one of them. */
export async function* streamDocuments(
  database: Database,
  source: StoredSource,
  { share, bytesWithEach, after }: StreamOptions,
): AsyncGenerator<Document[]> {
  const cursor = await open(database, source, after);
  try {
    let chunk: Document[] = [];
    let bytes = 0;
    while (cursor.bufferedCount() > 0 || (await database.reply(cursor.hasNext(), READ_DEADLINE_MS))) {
      for (let full = share.room(); full; full = share.room()) await full;
      const document = compileRegExps(cursor.readBufferedDocuments(1)[0]) as Document;
      const weight = estimateMemory(document) + bytesWithEach;
      share.add(weight);
      bytes += weight;
      if (chunk.push(document) < CHUNK_DOCUMENTS && bytes < CHUNK_BYTES) continue;
      yield chunk;
      [chunk, bytes] = [[], 0];
    }
    if (chunk.length > 0) yield chunk;
  } finally {
    cursor.close().catch(ignore);
  }
}

async function open(
  database: Database,
  { collection, id, query }: StoredSource,
  after: { id?: unknown } = {},
): Promise<FindCursor<Document>> {
  const { db, strictApi } = await database.server();
  // Without its hints, a value is as the database gave it back, which is also how it takes it.
  const matches = (id ? { _id: { $eq: id.message } } : query!.message) as Document;
  // A plain $gt would match only ids of the same type.
  const filter = 'id' in after ? { $and: [matches, { $expr: { $gt: ['$_id', { $literal: after.id }] } }] } : matches;
  return collectionOf(db, collection).find(filter, {
    sort: { _id: 1 },
    ...socketLimit(db, READ_DEADLINE_MS),
    batchSize: CHUNK_DOCUMENTS,
    allowDiskUse: !strictApi || undefined,
  });
}
