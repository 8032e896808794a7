import type { AbstractCursor } from 'mongodb';

/**
 * Yields the documents that a cursor has received, decoding one at a time. A reply of 16 MiB can take 100 MiB as
 * objects, and the driver keeps it as bytes until it is read.
 */
export function* buffered<T>(cursor: AbstractCursor<T>): Generator<T, void> {
  while (cursor.bufferedCount() > 0) yield cursor.readBufferedDocuments(1)[0]!;
}
