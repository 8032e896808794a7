import type { AggregateOptions, AggregationCursor, Collection, Document } from 'mongodb';
import { toError } from '../base/errors';

/** For a guest, who may not build a missing index: an aggregation that hints at one runs without it. */
export function withOptionalHints<Doc extends Document>(collection: Collection<Doc>): Collection<Doc> {
  const aggregate = collection.aggregate.bind(collection);
  collection.aggregate = <T extends Document>(
    pipeline?: Document[],
    options?: AggregateOptions,
  ): AggregationCursor<T> => {
    const cursor = aggregate<T>(pipeline, options);
    const toArray = cursor.toArray.bind(cursor);
    cursor.toArray = () =>
      toArray().catch((error: unknown) => {
        if (!toError(error).message.includes('hint provided')) throw error;
        return aggregate<T>(pipeline, { ...options, hint: undefined }).toArray();
      });
    return cursor;
  };
  return collection;
}
