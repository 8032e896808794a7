import { SMALL_OPLOG, testRelayLostOplog } from '../relay/scenarios';
import { freshDb } from '../support/harness';
import { startCluster } from './cluster';

describe('a relay behind mongos, on a shard with a small oplog', () => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  beforeAll(async () => void (cluster = await startCluster(SMALL_OPLOG)), 600_000);
  afterAll(() => cluster.stop());

  testRelayLostOplog(async () => {
    await cluster.shard.healthy();
    const db = freshDb(cluster.uri);
    await cluster.place(db.databaseName);
    return { db, set: cluster.shard };
  });
});
