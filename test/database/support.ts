import type { Db, MongoClientOptions } from 'mongodb';
import { type RouterOptions, RouterProxy } from '../../scripts/proxy-router';
import { cleanUp, connect, REPLICA_SET, stopLater } from '../support/harness';

export const STRICT = { serverApi: { version: '1', strict: true, deprecationErrors: true } } as const;

export const portOf = (uri: string) => Number(new URL(uri).port);

/** The same database, behind a stand-in for mongos. */
export async function throughRouter(
  db: Db,
  options: Partial<RouterOptions> = {},
  { loadBalanced = false, ...client }: MongoClientOptions = {},
) {
  const router = stopLater(await RouterProxy.start({ findPrimary: () => portOf(REPLICA_SET), ...options }));
  return { router, db: connect(`${router.uri}&loadBalanced=${loadBalanced}`, db.databaseName, client) };
}

/** Fails the next commands of these kinds on one collection. Resolves with a function that waits until they have. */
export async function failNext(db: Db, collection: string, failCommands: string[], data: object, times = 3) {
  const configure = (mode: unknown, data: object = {}) =>
    db.admin().command({ configureFailPoint: 'failCommand', mode, data });
  const { count } = await configure(
    { times },
    { failCommands, namespace: `${db.databaseName}.${collection}`, ...data },
  );
  cleanUp(() => configure('off'));
  return () => db.admin().command({ waitForFailPoint: 'failCommand', timesEntered: count + times, maxTimeMS: 20_000 });
}
