import type { Collection, Db } from 'mongodb';
import { followCollection, type FollowIterator, type FollowOptions } from '../../src';
import { cleanUp, range, REPLICA_SET, STANDALONE, take } from '../support/harness';

export const METHODS = [
  { method: 'tailing', uri: STANDALONE, options: { capped: true, size: 4_000_000 } },
  { method: 'a change stream', uri: REPLICA_SET, options: {} },
  { method: 'polling', uri: STANDALONE, options: {} },
];

export function things(db: Db): Collection<any> {
  return db.collection('things');
}

export async function follow(collection: Collection<any>, options: FollowOptions = {}): Promise<FollowIterator<any>> {
  const iterator = followCollection(collection, { pollIntervalMs: 10, ...options });
  cleanUp(() => iterator.return());
  await iterator.ready();
  return iterator;
}

export function insert(collection: Collection<any>, count: number, first = 0) {
  return collection.insertMany(range(count, first).map((n) => ({ n })));
}

export async function documents(iterator: FollowIterator<any>, count: number) {
  return (await take(iterator, count)).map(({ document }) => document);
}

export async function numbers(iterator: FollowIterator<any>, count: number) {
  return (await documents(iterator, count)).map(({ n }) => n);
}
