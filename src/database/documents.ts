import type { AbstractCursor } from 'mongodb';

/**
 * The documents that a cursor has received, decoded one at a time. A reply of 16 MiB can take a hundred as objects, but
 * the driver keeps it as bytes until it is asked.
 */
export function* buffered<T>(cursor: AbstractCursor<T>): Generator<T, void> {
  while (cursor.bufferedCount() > 0) yield cursor.readBufferedDocuments(1)[0]!;
}
