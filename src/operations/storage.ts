import type { Collection, Document } from 'mongodb';
import { busOf } from '../bus/bus';
import type { AnyPayload } from '../bus/types';
import { collectionOf } from '../database/database';
import type { MongodbPubSub } from '../pubsub/pubsub';
import { isAllPaused, SCHEDULES, type SchedulesMeta } from '../scheduler/schedule-document';

export type AnyPubSub = MongodbPubSub<AnyPayload>;

/** The collections beside a channel, for reading. None of them need exist, and a read makes none. */
export interface Storage {
  readonly channel: string;
  /** Resolves with nothing if there is no such collection. */
  find(suffix: string): Promise<object | undefined>;
  beside<Doc extends Document = Document>(suffix: string): Collection<Doc>;
}

/** For each query that may read much, so that the server gives it up when we do. */
export const BOUNDED = { maxTimeMS: 15_000 };

/** Reads the collections of an instance's channel, with a deadline, and again after a transient failure. */
export function readStorage<T>(pubsub: AnyPubSub, read: (storage: Storage, now: number) => Promise<T>): Promise<T> {
  const { database, channel } = busOf(pubsub);
  const { name } = channel.settings;
  return database.retry(async () => {
    const [{ db }] = await Promise.all([database.server(), database.clock.sync()]);
    const storage: Storage = {
      channel: name,
      find: async (suffix) =>
        (await db.listCollections({ name: `${name}_${suffix}` }, { nameOnly: true }).toArray())[0],
      beside: (suffix) => collectionOf(db, `${name}_${suffix}`),
    };
    return read(storage, database.clock.now());
  });
}

/** Whether `pauseAll` is in force. */
export async function readPauseAll(storage: Storage): Promise<boolean> {
  return isAllPaused(await storage.beside<SchedulesMeta>('meta').findOne({ _id: SCHEDULES.suffix }));
}
