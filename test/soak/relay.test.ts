import { ReplicaSet } from '../../scripts/mongod/replica-set';
import { SMALL_OPLOG, testRelayLostOplog, testRelayServerFaults, testRelayTakeovers } from '../relay/scenarios';
import { freshDb, stopLater } from '../support/harness';

describe('a relay on three members', () => {
  let set: ReplicaSet;
  beforeAll(async () => void (set = await ReplicaSet.start(3)));
  afterAll(() => set.stop());
  const deploy = () => set.healthy().then(() => ({ set, uri: set.uri, db: freshDb(set.uri) }));

  testRelayTakeovers(deploy);
  testRelayServerFaults(deploy);
});

describe('a relay on three members with a small oplog', () => {
  testRelayLostOplog(async () => {
    const set = stopLater(await ReplicaSet.start(3, { args: SMALL_OPLOG }));
    await set.healthy();
    return { set, db: freshDb(set.uri) };
  });
});
